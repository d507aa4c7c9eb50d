// What the cell was told of its waveform, and whether its traffic agrees.
import { $, element, say, withUnit } from "./text.js";

function rows(cell) {
  if (cell.sample_rate) return `Consecutive samples at ${withUnit(cell.sample_rate, "Hz")}, in blocks of ${cell.block_length}.`;
  if (!cell.frequencies && !cell.times) return `Plain blocks of ${cell.block_length} pilot symbols.`;
  const distinct = (values) => new Set(values ?? [0]).size;
  return `An OFDM grid of ${cell.block_length} pilot symbols, on ${distinct(cell.frequencies)} subcarrier(s) in ${distinct(cell.times)} OFDM symbol(s).`;
}

function offsets(cell) {
  const allowed = [
    (cell.min_delay || cell.max_delay) && `delays from ${withUnit(cell.min_delay ?? 0, "s")} to ${withUnit(cell.max_delay ?? 0, "s")}`,
    cell.max_frequency_offset && `frequency offsets of up to ${withUnit(cell.max_frequency_offset, "Hz")}`,
    cell.delay_spread && `a delay spread of about ${withUnit(cell.delay_spread, "s")}`,
  ].filter(Boolean);
  return allowed.length ? `It allows for ${new Intl.ListFormat("en").format(allowed)}.` : "Its UEs are taken as synchronised.";
}

export function showWaveform(cell, blocks) {
  say("waveform", `${rows(cell)} ${offsets(cell)}`);
  const tried = blocks.some((block) => block.active.length);
  if (cell.standing_warning) say("fit", `The cell does not fit its recent traffic. ${cell.standing_warning}`);
  else say("fit", tried ? "The cell fits its recent traffic: it has no standing warning." : "The cell has no standing warning, and no recent block here has an active UE to judge it by.");
  $("fit").classList.toggle("warned", Boolean(cell.standing_warning));
  $("notes").replaceChildren(...cell.notes.map((note) => element("li", note)));
}
