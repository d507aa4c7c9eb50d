const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

// Clears a canvas, and draws labels for ticks given as [share of the axis, text].
function frame(canvas, across, down) {
  const scale = window.devicePixelRatio;
  const box = { x: 52, y: 8, w: canvas.clientWidth - 62, h: canvas.clientHeight - 30 };
  canvas.width = canvas.clientWidth * scale;
  canvas.height = canvas.clientHeight * scale;
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: colour("quiet"), strokeStyle: colour("line") });
  pen.strokeRect(box.x, box.y, box.w, box.h);
  for (const [share, text] of across) {
    pen.textAlign = share === 0 ? "left" : share === 1 ? "right" : "center";
    pen.fillText(text, box.x + share * box.w, box.y + box.h + 16);
  }
  pen.textAlign = "right";
  for (const [share, text] of down) pen.fillText(text, box.x - 6, box.y + share * box.h + 4);
  return [pen, box];
}

function message(pen, box, text) {
  Object.assign(pen, { textAlign: "center", fillStyle: colour("quiet") });
  pen.fillText(text, box.x + box.w / 2, box.y + box.h / 2);
}

const ERROR_RADIUS = 4; // pixels: stands out from the marks of active UEs, which are about 3 by 2

function ring(pen, x, y) {
  pen.moveTo(x + ERROR_RADIUS, y);
  pen.arc(x, y, ERROR_RADIUS, 0, 2 * Math.PI);
}

function cross(pen, x, y) {
  for (const slope of [1, -1]) {
    pen.moveTo(x - ERROR_RADIUS, y - slope * ERROR_RADIUS);
    pen.lineTo(x + ERROR_RADIUS, y + slope * ERROR_RADIUS);
  }
}

const firstAndLast = (blocks) => (blocks.length ? [[0, `block ${blocks[0].index}`], [1, `block ${blocks.at(-1).index}`]] : []);

// Returns a function from a click's height to the UE in that row. `errors` are those that the demo knows of.
export function drawRaster(canvas, ues, blocks, picked, errors = []) {
  const across = firstAndLast(blocks);
  const ticks = new Set(ues.length ? [0, 0.25, 0.5, 0.75, 1].map((share) => Math.round(share * (ues.length - 1))) : []);
  const [pen, box] = frame(canvas, across, [...ticks].map((row) => [(row + 0.5) / ues.length, `UE ${ues[row]}`]));
  const rows = new Map(ues.map((ue, row) => [ue, row]));
  const width = box.w / blocks.length;
  const height = box.h / ues.length;
  if (!blocks.length) message(pen, box, "No blocks here yet");
  pen.fillStyle = colour("warn");
  blocks.forEach((block, n) => block.warnings.length && pen.fillRect(box.x + n * width, box.y, width, box.h));
  const mark = colour("mark");
  const chosen = colour("picked");
  if (rows.has(picked) && blocks.length) {
    pen.fillStyle = chosen;
    pen.fillRect(box.x, box.y + (rows.get(picked) + 0.5) * height, box.w, 0.5);
  }
  blocks.forEach((block, n) => {
    for (const ue of block.active.filter((id) => rows.has(id))) {
      pen.fillStyle = ue === picked ? chosen : mark;
      pen.fillRect(box.x + n * width, box.y + rows.get(ue) * height, Math.max(width - 1, 1), Math.max(height - 1, 2));
    }
  });
  const columns = new Map(blocks.map((block, n) => [block.index, n]));
  for (const [kind, shape, ink] of [["misses", ring, "miss"], ["false_alarms", cross, "false-alarm"]]) {
    pen.beginPath();
    for (const block of errors.filter(({ index }) => columns.has(index))) {
      for (const ue of block[kind].filter((id) => rows.has(id))) {
        shape(pen, box.x + (columns.get(block.index) + 0.5) * width, box.y + (rows.get(ue) + 0.5) * height);
      }
    }
    Object.assign(pen, { strokeStyle: colour(ink), lineWidth: 1.5 }).stroke();
  }
  return (y) => ues[Math.floor((y - box.y) / height)];
}

// A bar for each block, under its column of the raster: the delivered packets, and the others on top of them.
export function drawPackets(canvas, blocks) {
  const most = Math.max(0, ...blocks.map((block) => block.delivered?.length ?? 0));
  const top = 2 * Math.floor(most / 2) + 2; // even, so that the middle tick is whole
  const [pen, box] = frame(canvas, firstAndLast(blocks), [0, 0.5, 1].map((share) => [share, `${top * (1 - share)}`]));
  if (!blocks.some((block) => block.delivered)) return message(pen, box, "No blocks with data here yet");
  const width = box.w / blocks.length;
  for (const [ink, counts] of [["picked", () => true], ["mark", Boolean]]) {
    pen.fillStyle = colour(ink);
    blocks.forEach((block, n) => {
      const height = (box.h * (block.delivered ?? []).filter(counts).length) / top;
      pen.fillRect(box.x + n * width, box.y + box.h - height, Math.max(width - 1, 1), height);
    });
  }
}

// The ends of an axis around these values, with a round middle. Percentages start at zero.
function span(values, unit) {
  if (unit !== "%") {
    const bottom = Math.floor(Math.min(...values) - 0.2);
    return [bottom, bottom + 2 * Math.ceil((Math.max(...values) + 0.2 - bottom) / 2)];
  }
  const most = Math.max(...values, 0.1);
  const decade = 10 ** Math.floor(Math.log10(most));
  return [0, decade * ([1, 2, 4, 6].find((step) => step * decade >= most) ?? 10)];
}

// A point for each window on each line, given as { ink, values }. A null leaves a gap.
export function drawLines(canvas, windows, lines, unit) {
  if (!lines.length) return message(...frame(canvas, [], []), "Nothing to show yet");
  const [bottom, top] = span(lines.flatMap(({ values }) => values.filter(Number.isFinite)), unit);
  const across = windows.length > 1 ? [[0, `window ${windows[0]}`], [1, `window ${windows.at(-1)}`]] : [[0.5, `window ${windows[0]}`]];
  const [pen, box] = frame(canvas, across, [0, 0.5, 1].map((share) => [share, `${Number((top - share * (top - bottom)).toFixed(2))}${unit}`]));
  for (const { ink, values } of lines) {
    Object.assign(pen, { strokeStyle: colour(ink), fillStyle: colour(ink), lineWidth: 1.5 });
    const line = new Path2D();
    values.forEach((value, n) => {
      if (value === null) return;
      const point = [box.x + ((n + 0.5) * box.w) / values.length, box.y + (box.h * (top - value)) / (top - bottom)];
      line[Number.isFinite(values[n - 1]) ? "lineTo" : "moveTo"](...point);
      pen.beginPath();
      pen.arc(...point, 2.5, 0, 2 * Math.PI);
      pen.fill();
    });
    pen.stroke(line);
  }
}

// a^H R a for a half-wavelength linear array, a_m = exp(-j pi m cos(angle)), at each whole degree.
function spectrum({ re, im }) {
  const sums = re.map(() => [0, 0]);
  re.forEach((row, m) => row.slice(0, m + 1).forEach((value, n) => {
    sums[m - n][0] += value;
    sums[m - n][1] += im[m][n];
  }));
  return Array.from({ length: 181 }, (_, degrees) => {
    const turn = Math.PI * Math.cos((degrees * Math.PI) / 180);
    return sums.reduce((total, [a, b], lag) => total + (lag ? 2 : 1) * (a * Math.cos(lag * turn) - b * Math.sin(lag * turn)), 0);
  });
}

// A spectrum that stays within this ratio, 1 dB, has no peak to speak of.
const FLAT = 10 ** 0.1;

// Returns the angle of the peak, or null if there is none. Without a covariance, it writes `absent`.
export function drawSpectrum(canvas, covariance, absent = "No covariance yet") {
  const across = [0, 45, 90, 135, 180].map((degrees) => [degrees / 180, `${degrees}°`]);
  const [pen, box] = frame(canvas, across, [0, 10, 20, 30].map((down) => [down / 30, `${-down} dB`]));
  if (!covariance) return message(pen, box, absent);
  const powers = spectrum(covariance);
  const peak = Math.max(...powers);
  pen.beginPath();
  powers.forEach((power, degrees) => {
    const down = -10 * Math.log10(Math.max(power / peak, 1e-3));
    pen.lineTo(box.x + (degrees / 180) * box.w, box.y + (down / 30) * box.h);
  });
  Object.assign(pen, { strokeStyle: colour("picked"), lineWidth: 2 }).stroke();
  return peak > FLAT * Math.min(...powers) ? powers.indexOf(peak) : null;
}

// A bar for each antenna's level in dB. A dead antenna has a shaded column and a cross instead.
export function drawLevels(canvas, levels, dead) {
  const live = levels.filter((level, antenna) => Number.isFinite(level) && !dead.includes(antenna));
  // The axis ends on multiples of 10 dB, and leaves the lowest bar at least 3 dB to show.
  const top = live.length ? 10 * Math.ceil((Math.max(...live) + 1) / 10) : 0;
  const bottom = live.length ? 10 * Math.floor((Math.min(...live) - 3) / 10) : -10;
  const ticks = new Set([0, 0.25, 0.5, 0.75, 1].map((share) => Math.round(share * (levels.length - 1))));
  const across = [...ticks].map((antenna) => [(antenna + 0.5) / levels.length, `${antenna}`]);
  const [pen, box] = frame(canvas, across, [0, 0.5, 1].map((share) => [share, `${top - share * (top - bottom)} dB`]));
  const width = box.w / levels.length;
  const gap = Math.min(width / 5, 2);
  const mark = colour("mark");
  const warn = colour("warn");
  const alert = colour("picked");
  levels.forEach((level, antenna) => {
    const left = box.x + antenna * width;
    if (dead.includes(antenna)) {
      pen.fillStyle = warn;
      pen.fillRect(left, box.y, width, box.h);
      Object.assign(pen, { fillStyle: alert, textAlign: "center" });
      pen.fillText("×", left + width / 2, box.y + box.h - 6);
    } else {
      const height = (box.h * (level - bottom)) / (top - bottom);
      pen.fillStyle = mark;
      pen.fillRect(left + gap / 2, box.y + box.h - height, width - gap, height);
    }
  });
}
