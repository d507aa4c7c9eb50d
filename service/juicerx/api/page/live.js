// Polls the service twice per second while the tab is visible.
import { drawLevels, drawPackets, drawRaster, drawSpectrum } from "./charts.js";
import { showHistory } from "./history.js";
import { $, element, say, withUnit } from "./text.js";
import { showWaveform } from "./waveform.js";

const POLL_MS = 500; // looks live, and costs the service little
const RATE_SECONDS = 3; // the block rate is a mean over this long, so that it does not flicker

let ueAt = () => undefined;

async function get(path) {
  const key = sessionStorage.getItem("key");
  const response = await fetch(`v1/cells${path}`, { headers: key ? { Authorization: `Bearer ${key}` } : {} });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw Object.assign(new Error(problem.detail), { status: response.status });
}

function show(view) {
  for (const id of ["locked", "empty", "live"]) $(id).hidden = id !== view;
  $("chooser").hidden = $("about").hidden = view !== "live";
}

// Leaves a menu alone unless its choices have changed, so that it stays open under the pointer.
function offer(menu, choices) {
  const values = choices.map(String);
  const chosen = menu.value;
  if (values.join("/") === [...menu.options].map((option) => option.value).join("/")) return;
  menu.replaceChildren(...values.map((value) => new Option(value, value)));
  if (values.includes(chosen)) menu.value = chosen;
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([whole]) => seconds >= 2 * whole) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

function showTraffic(cell, { blocks, process, workers }, errors) {
  const recent = blocks.filter((block) => block.age_seconds < RATE_SECONDS);
  const times = blocks.map((block) => block.latency_ms).sort((a, b) => a - b);
  const quantile = (share) => times[Math.floor(share * (times.length - 1))].toFixed(2);
  const span = recent.length === blocks.length && recent.length > 10 ? recent[0].age_seconds : RATE_SECONDS;
  say("about", `${cell.ues.length} UEs, ${cell.antennas} antennas, pilot length ${cell.pilot_length}, ${cell.detector}`);
  say("rate", (recent.length / span).toFixed(0));
  say("latency", blocks.length ? `${quantile(0.5)} / ${quantile(0.99)}` : "–");
  say("active", blocks.length ? (blocks.reduce((sum, block) => sum + block.active.length, 0) / blocks.length).toFixed(1) : "–");
  say("window-title", `Window ${cell.window_index}, ${cell.learn ? "learning" : "not learning"}`);
  say("window", `${cell.window_blocks} / ${cell.window}`);
  $("progress").value = cell.window_blocks / cell.window;
  say("whose", `The last ${blocks.length} blocks answered by process ${process}` +
    (workers > 1 ? `, one of ${workers} workers. The others' blocks are not shown; /metrics has the total.` : ". Other replicas' blocks are not shown."));
  ueAt = drawRaster($("raster"), cell.ues, blocks, Number($("ue").value), errors);

  const kinds = new Map();
  for (const block of blocks) {
    for (const warning of block.warnings) {
      const kind = warning.split(":")[0];
      kinds.set(kind, { count: (kinds.get(kind)?.count ?? 0) + 1, text: `block ${block.index}: ${warning}` });
    }
  }
  const lines = [...kinds.values()].map(({ count, text }) => `${count}×, last in ${text}`);
  $("warnings").replaceChildren(...(lines.length ? lines : ["None"]).map((line) => element("li", line)));
}

function showPackets(cell, blocks) {
  $("packets").hidden = !cell.data_length;
  $("deliveries").hidden = !cell.payload_bits;
  if (!cell.data_length) return;
  const symbols = `${cell.data_length} ${cell.modulation.toUpperCase().replace(/(?<=\d)Q/, "-Q")} symbols`;
  if (!cell.payload_bits) return say("packet-format", `${symbols} with no code, so replies have only soft bits`);
  say("packet-format", `${cell.payload_bits} payload bits in ${symbols}, polar coded, with scrambling id ${cell.scrambling_id ?? 0}`);
  const packets = blocks.flatMap((block) => block.delivered ?? []);
  say("delivered", packets.length ? `${packets.filter(Boolean).length} of ${packets.length} delivered` : "–");
  drawPackets($("packet-counts"), blocks);
}

// Only `juicerx demo --watch` knows the truth. Its scores come straight from it, and not through the service.
async function scoresOf(name) {
  const source = document.body.dataset.scores;
  const scores = source && (await fetch(source).then((response) => response.json()).catch(() => null));
  return scores?.cell === name && scores.blocks ? scores : null;
}

function showScores(scores) {
  $("scores").hidden = !scores;
  if (!scores) return;
  const rate = (value) => (value ? value.toExponential(1) : (value ?? "–"));
  say("misses", scores.misses);
  say("misses-note", `${rate(scores.miss_rate)} per transmission, of ${scores.transmissions}`);
  say("false-alarms", scores.false_alarms);
  say("false-alarms-note", `${rate(scores.false_alarm_rate)} per silent UE and block`);
  say("nmse", scores.nmse_db?.toFixed(2) ?? "–");
  say("nmse-note", `Oracle MMSE on the pilots has ${scores.oracle_nmse_db?.toFixed(2) ?? "–"}`);
  say("scores-note", `The demo scores the last ${scores.blocks} blocks. The receiver never sees the truth.`);
}

const age = (state) => `${duration(state.age_seconds)} and ${state.age_windows} window(s) ago`;
const direction = (peak) => (peak === null ? "No direction stands out" : `Peak at ${peak}°`);

function showUe(ue) {
  const white = ue?.source === "gain";
  const peak = drawSpectrum($("spectrum"), ue?.covariance, white ? "The same from every direction" : undefined);
  if (white) return say("age", `Given as a gain, ${age(ue)}. Its channel is taken as white, with the same power at every antenna.`);
  if (!ue?.covariance) return say("age", ue ? "It has no covariance of its own until one is given or learned." : "");
  const origin = { given: "Given", samples: `From ${ue.samples} training samples`, learned: `Learned from ${ue.samples} blocks` }[ue.source];
  say("age", `${origin}, ${age(ue)}. ${direction(peak)}, on a half-wavelength linear array.`);
}

function showTiming(cell, ue) {
  const rows = [
    ["Delay", "delay", "s", cell.min_delay || cell.max_delay],
    ["Delay spread", "delay_spread", "s", cell.min_delay || cell.max_delay || cell.delay_spread],
    ["Frequency offset", "frequency_offset", "Hz", cell.max_frequency_offset],
  ].filter(([, , , allowed]) => allowed);
  $("timing").hidden = !ue || !rows.length;
  const timing = ue?.timing;
  $("timing-figures").replaceChildren(...rows.map(([label, name, unit]) => {
    const pair = document.createElement("div");
    pair.append(element("dt", label), element("dd", timing ? withUnit(timing[name], unit) : "–"));
    return pair;
  }));
  if (!timing) return say("timing-note", cell.learn ? "Its timing is not learned yet, so each block is searched for it." : "Learning is off, so each block is searched for its timing.");
  say("timing-note", `Learned from ${timing.samples} transmissions. ` + (timing.settled ? "It has settled, and needs no search." : "They disagree, so each block is still searched."));
}

function showNoise(cell, noise) {
  $("noise-charts").hidden = !noise.covariance;
  if (!noise.covariance) {
    const next = cell.learn ? "The cell will learn it from traffic." : "Learning is off, so it stays unknown until it is given.";
    return say("noise", `Not known yet: each block's noise is estimated from that block alone. ${next}`);
  }
  drawLevels($("noise-powers"), noise.covariance.re.map((row, m) => 10 * Math.log10(row[m])), noise.dead_antennas);
  const peak = drawSpectrum($("noise-spectrum"), noise.covariance);
  const origin = noise.source === "learned" ? `Learned from ${Math.round(noise.samples)} samples per antenna` : "Given";
  const sentences = [`${origin}, ${age(noise)}.`, `${direction(peak)}.`];
  if (noise.dead_antennas.length) sentences.push(`Dead antennas, marked ×: ${noise.dead_antennas.join(", ")}.`);
  if (noise.offset) sentences.push("A part that is the same in every block is taken out first, and is not drawn.");
  say("noise", sentences.join(" "));
}

async function refresh() {
  const { cells } = await get("");
  offer($("cell"), cells.map((cell) => cell.name));
  if (!cells.length) return show("empty");
  const name = $("cell").value;
  const path = `/${encodeURIComponent(name)}`;
  const cell = await get(path);
  offer($("ue"), cell.ues);
  const activity = await get(`${path}/activity`);
  const scores = await scoresOf(name);
  const ue = cell.ues.length ? await get(`${path}/ues/${$("ue").value}`) : null;
  const noise = await get(`${path}/noise`);
  show("live");
  showScores(scores);
  showTraffic(cell, activity, scores?.errors);
  showWaveform(cell, activity.blocks);
  showHistory(activity.windows, scores);
  showPackets(cell, activity.blocks);
  showUe(ue);
  showTiming(cell, ue);
  showNoise(cell, noise);
}

async function poll() {
  try {
    if (!document.hidden && $("locked").hidden) await refresh();
    $("trouble").hidden = true;
  } catch (error) {
    if (error.status === 401) {
      if (sessionStorage.getItem("key")) say("key-note", "The service refused that key.");
      show("locked");
    } else if (error.status !== 404) { // a cell or UE that has just gone is dropped by the next poll
      say("trouble", `${error.status ? error.message : "The service does not answer"}. Trying again.`);
      $("trouble").hidden = false;
    }
  }
  setTimeout(poll, POLL_MS);
}

say("command", `juicerx simulate --url ${location.origin} --cell demo --traffic sporadic --blocks 20000`);
$("raster").onclick = (event) => ($("ue").value = ueAt(event.offsetY) ?? $("ue").value);
$("locked").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", $("key").value.trim());
  $("locked").hidden = true;
};
poll();
