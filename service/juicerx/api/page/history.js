// The history by window: what the service's replies state, and beside it the demo's scores if there are any.
import { drawLines } from "./charts.js";
import { $, element, say } from "./text.js";

const percent = (part, whole) => (whole ? (100 * part) / whole : null);

// A line is [label, ink, windows, value of a window]. One with no value at all is left out.
function chart(id, indices, unit, lines) {
  const drawn = lines.map(([label, ink, windows, valueOf]) => {
    const byIndex = new Map(windows.map((one) => [one.index, valueOf(one)]));
    return { label, ink, values: indices.map((index) => byIndex.get(index) ?? null) };
  }).filter(({ values }) => values.some(Number.isFinite));
  drawLines($(id), indices, drawn, unit);
  $(`${id}-key`).replaceChildren(...drawn.map(({ label, ink, values }) => {
    const known = values.filter(Number.isFinite).map((value) => value.toFixed(unit === "%" ? 2 : 1));
    const line = element("li", ` ${label}: ${known.length > 1 ? `from ${known[0]} to ` : ""}${known.at(-1)}${unit}`);
    line.prepend(Object.assign(element("span", "●"), { className: ink }));
    return line;
  }));
}

export function showHistory(windows, scores) {
  const indices = windows.map(({ index }) => index);
  const scored = scores?.windows ?? [];
  $("history-scored").hidden = !scores;
  chart("history-errors", indices, "%", [
    ["Misses", "miss", scored, (one) => percent(one.misses, one.transmissions)],
    ["False alarms", "false-alarm", scored, (one) => percent(one.false_alarms, one.transmissions)],
  ]);
  chart("history-nmse", indices, " dB", [
    ["Stated by the receiver", "mark", windows, (one) => one.stated_nmse_db],
    ["Against the truth", "picked", scored, (one) => one.nmse_db],
    ["Oracle MMSE on the pilots", "quiet", scored, (one) => one.oracle_nmse_db],
  ]);
  chart("history-warnings", indices, "%", [
    ["Blocks with a warning", "mark", windows, (one) => percent(one.warned_blocks, one.blocks)],
    ["Packets not delivered", "picked", windows, (one) => percent(one.packets - one.delivered, one.packets)],
  ]);
  say("history-note", (windows.length ? `The last point rests on ${windows.at(-1).blocks} block(s) so far. ` : "") +
    "The stated error holds if the cell's model and the detected set are right." +
    (scores ? "" : " The service never sees the truth, so it cannot count misses or false alarms."));
}
