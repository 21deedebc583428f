// Drawing that the charts share. Lengths are in CSS pixels.
import { BAND, BLUE, INK, MUTED, RULE } from "./colours.js";
import { ticks } from "./format.js";

const FONT = getComputedStyle(document.documentElement).fontFamily;

export const density = () => Math.min(window.devicePixelRatio, 2);

/** A cleared context for a canvas, at the size that the layout gives it. */
export function surface(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, density()];
  const size = [width, height].map((length) => Math.max(Math.round(length * ratio), 1));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width + 1, height + 1);
  pen.lineJoin = "round";
  return { pen, width, height };
}

export const linear = (low, high, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);

export function text(pen, words, x, y, { align = "left", colour = MUTED, size = 11, weight = "", room } = {}) {
  pen.font = `${weight} ${size}px ${FONT}`;
  Object.assign(pen, { textAlign: align, textBaseline: "middle", fillStyle: colour });
  pen.fillText(words, x, y, room);
}

export function stroke(pen, points, colour, width = 1, dash = []) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

export function dot(pen, x, y, radius, colour = INK) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
}

/** Rules and labels for a vertical axis. Returns its mapping, and the x at which the plot starts. */
export function valueAxis(pen, [low, high], width, top, bottom) {
  const y = linear(low, high, bottom, top);
  const marks = ticks(low, high, Math.max(2.5, (bottom - top) / 40));
  const left = Math.max(34, 8 + 6.2 * Math.max(0, ...marks.map(([, label]) => label.length)));
  for (const [value, label] of marks) {
    stroke(pen, [[left, y(value)], [width, y(value)]], value ? RULE : "#c5cfd9");
    text(pen, label, left - 5, y(value), { align: "right" });
  }
  return { y, left };
}

/** An interval's band and its middle line, through rows of [x, low, middle, high]. A row with a gap parts them. */
export function band(pen, rows, colour = BLUE, wash = BAND, width = 1.2) {
  const runs = [[]];
  for (const row of rows) row?.every(Number.isFinite) ? runs.at(-1).push(row) : runs.push([]);
  for (const run of runs.filter((each) => each.length)) {
    const column = (index) => run.map((row) => [row[0], row[index]]);
    stroke(pen, [...column(1), ...column(3).reverse()], wash, run.length > 1 ? 1 : 5);
    pen.fillStyle = wash;
    pen.fill();
    run.length > 1 ? stroke(pen, column(2), colour, width) : dot(pen, run[0][0], run[0][2], 2, colour);
  }
}

/** Places from 0 to 1 for rising times. A gap of many usual steps is shortened, and listed by its end. */
export function timeAxis(times) {
  const steps = times.slice(1).map((time, i) => time - times[i]);
  const longest = 30 * ([...steps].sort((a, b) => a - b)[steps.length >> 1] || 1);
  const sums = [0];
  for (const step of steps) sums.push(sums.at(-1) + Math.min(step, longest));
  const gaps = new Set(steps.flatMap((step, i) => (step > longest ? [i + 1] : [])));
  return { places: sums.map((sum) => (sums.at(-1) ? sum / sums.at(-1) : 1)), gaps };
}
