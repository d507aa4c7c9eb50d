// Polls the service twice a second while the tab is visible. All text goes in through textContent.
import { drawRaster, drawSpectrum } from "./charts.js";

const $ = (id) => document.getElementById(id);
const say = (id, text) => ($(id).textContent = text);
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
  const values = choices.map(String), chosen = menu.value;
  if (values.join("/") === [...menu.options].map((option) => option.value).join("/")) return;
  menu.replaceChildren(...values.map((value) => new Option(value, value)));
  if (values.includes(chosen)) menu.value = chosen;
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([whole]) => seconds >= 2 * whole) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

function showTraffic(cell, { blocks, process, workers }) {
  const recent = blocks.filter((block) => block.age_seconds < 3), times = blocks.map((block) => block.latency_ms).sort((a, b) => a - b);
  const level = (share) => times[Math.floor(share * (times.length - 1))].toFixed(2);
  const span = recent.length === blocks.length && recent.length > 10 ? recent[0].age_seconds : 3;
  say("about", `${cell.ues.length} UEs, ${cell.antennas} antennas, pilot length ${cell.pilot_length}, ${cell.detector}`);
  say("rate", (recent.length / span).toFixed(0));
  say("latency", blocks.length ? `${level(0.5)} / ${level(0.99)}` : "–");
  say("active", blocks.length ? (blocks.reduce((sum, block) => sum + block.active.length, 0) / blocks.length).toFixed(1) : "–");
  say("window-title", `Window ${cell.window_index}, ${cell.learn ? "learning" : "not learning"}`);
  say("window", `${cell.window_blocks} / ${cell.window}`);
  $("progress").value = cell.window_blocks / cell.window;
  say("whose", `The last ${blocks.length} blocks answered by process ${process}` +
    (workers > 1 ? `, one of ${workers} workers. The others' blocks are not shown; /metrics has the total.` : ". Other replicas' blocks are not shown."));
  ueAt = drawRaster($("raster"), cell.ues, blocks, Number($("ue").value));

  const kinds = new Map();
  for (const block of blocks) {
    for (const warning of block.warnings) {
      const kind = warning.split(":")[0];
      kinds.set(kind, { count: (kinds.get(kind)?.count ?? 0) + 1, text: `block ${block.index}: ${warning}` });
    }
  }
  const lines = [...kinds.values()].map(({ count, text }) => `${count}×, last in ${text}`);
  $("warnings").replaceChildren(...(lines.length ? lines : ["None"]).map((line) => Object.assign(document.createElement("li"), { textContent: line })));
}

function showUe(ue) {
  const peak = drawSpectrum($("spectrum"), ue?.covariance);
  if (!ue?.covariance) return say("age", ue ? "Its channel is taken as white until a covariance is given or learned." : "");
  const origin = { given: "Given", samples: `From ${ue.samples} training samples`, learned: `Learned from ${ue.samples} blocks` }[ue.source];
  say("age", `${origin}, ${duration(ue.age_seconds)} and ${ue.age_windows} window(s) ago. Peak at ${peak}°, on a half-wavelength linear array.`);
}

async function refresh() {
  const { cells } = await get("");
  offer($("cell"), cells.map((cell) => cell.name));
  if (!cells.length) return show("empty");
  const path = `/${encodeURIComponent($("cell").value)}`, cell = await get(path);
  offer($("ue"), cell.ues);
  const activity = await get(`${path}/activity`), ue = cell.ues.length ? await get(`${path}/ues/${$("ue").value}/covariance`) : null;
  show("live");
  showTraffic(cell, activity);
  showUe(ue);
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
  setTimeout(poll, 500);
}

say("command", `juicerx simulate --url ${location.origin} --cell demo --traffic sporadic --blocks 20000`);
$("raster").onclick = (event) => ($("ue").value = ueAt(event.offsetY) ?? $("ue").value);
$("locked").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", $("key").value.trim());
  $("locked").hidden = true;
};
poll();
