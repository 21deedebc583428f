// The regime, alpha and the gate over time.
import { linear, stroke, surface, text, timeAxis } from "./chart.js";
import { BAND, BLUE, INK, MUTED, REGIMES, RULE } from "./colours.js";
import { byId, fill } from "./dom.js";
import { clock, number, stamp } from "./format.js";
import { extent } from "./range.js";

const [LEFT, STRIP, GAP] = [86, 17, 4];

/** `traffic` is the demo's: its name at each time. */
export function showTimeline({ timeline, latest }, traffic) {
  const context = latest?.context;
  fill(byId("context"), context && `alpha ${number(context.alpha, 2)}, gate ${context.gate ? "open" : "shut"}`);
  const { pen, width, height } = surface(byId("timeline"));
  const { time, alpha, gate, regime } = timeline;
  if (!time.length) return;
  const xs = timeAxis(time).places.map(linear(0, 1, LEFT, width));
  const edges = [LEFT, ...xs.slice(1).map((x, i) => (x + xs[i]) / 2), width];
  const strip = (label, top, values, look) => {
    text(pen, label, 0, top + STRIP / 2, { colour: INK, size: 12 });
    values.forEach((value, start) => {
      if (start && value === values[start - 1]) return;
      const end = values.findIndex((other, i) => i > start && other !== value);
      const [left, right] = [edges[start], edges.at(end)];
      const [words, colour, ink] = look(value);
      pen.fillStyle = colour;
      pen.fillRect(left, top, Math.max(right - left - 1, 1), STRIP);
      const room = Math.floor((right - left - 4) / 5.5);
      const fitted = room >= words.length ? words : room > 3 ? `${words.slice(0, room - 1)}.` : "";
      text(pen, fitted, (left + right) / 2, top + STRIP / 2 + 0.5, { align: "center", colour: ink });
    });
    return top + STRIP + GAP;
  };
  let top = traffic ? strip("True traffic", 0, traffic, (name) => [name ?? "", "#d5dce3", INK]) : 0;
  top = strip("Regime found", top, regime, regimeLook);
  const floor = height - 15 - STRIP;
  strip("Gate", floor, gate, (open) => (open ? ["rescaling", BAND, INK] : ["shut", "#eef1f4", MUTED]));
  plotAlpha(pen, xs, alpha, width, top + 6, floor - GAP - 6);
  const write = time.at(-1) - time[0] > 86400 ? stamp : clock;
  text(pen, write(time[0]), LEFT, height - 5);
  text(pen, write(time.at(-1)), width, height - 5, { align: "right" });
}

function regimeLook(regime) {
  if (regime === null) return ["learning", "#eef1f4", MUTED];
  return [`${regime}`, REGIMES[regime % REGIMES.length], regime % REGIMES.length ? "#000" : "#fff"];
}

function plotAlpha(pen, xs, alphas, width, top, bottom) {
  const logs = alphas.map((alpha) => (alpha > 0 ? Math.log10(alpha) : NaN));
  const [low, high] = extent(logs, [-0.7, 0.7]);
  const y = linear(low - 0.05, high + 0.05, bottom, top);
  const marks = high - low < 2.2 ? [0.1, 0.3, 1, 3, 10] : [-6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6].map((n) => 10 ** n);
  for (const mark of marks.filter((each) => Math.log10(each) >= low && Math.log10(each) <= high)) {
    const at = y(Math.log10(mark));
    stroke(pen, [[LEFT, at], [width, at]], mark === 1 ? MUTED : RULE, 1, mark === 1 ? [3, 3] : []);
    text(pen, number(mark), LEFT - 5, at, { align: "right" });
  }
  text(pen, "as in training", LEFT + 4, y(0) + 8);
  const middle = (top + bottom) / 2;
  text(pen, "Alpha", 0, middle - 20, { colour: INK, size: 12 });
  ["load", "variance", "ratio"].forEach((word, i) => text(pen, word, 0, middle - 5 + 13 * i));
  stroke(pen, xs.map((x, i) => [x, y(logs[i])]), BLUE, 2);
}
