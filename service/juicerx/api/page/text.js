// All text goes in through textContent, and never as markup.
export const $ = (id) => document.getElementById(id);
export const say = (id, text) => ($(id).textContent = text);
export const element = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

// To three digits, with the SI prefix that leaves one to three before the point.
export function withUnit(value, unit) {
  const rounded = Number(value.toPrecision(3));
  const prefixes = unit === "s" ? [[1, ""], [1e-3, "m"], [1e-6, "µ"], [1e-9, "n"]] : [[1e6, "M"], [1e3, "k"], [1, ""]];
  const [size, prefix] = prefixes.find(([least]) => Math.abs(rounded) >= least) ?? (rounded ? prefixes.at(-1) : [1, ""]);
  return `${Number((rounded / size).toFixed(2))} ${prefix}${unit}`;
}
