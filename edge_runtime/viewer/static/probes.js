// Each probe over time, with its 90% band.
import { band, dot, linear, stroke, surface, text, timeAxis, valueAxis } from "./chart.js";
import { BAND, BLUE, INK, RED } from "./colours.js";
import { byId, fill, make } from "./dom.js";
import { clock, number, precision } from "./format.js";
import { extent, rounded } from "./range.js";

export const PAGE = 4; // probes shown at once

export function showProbes({ probes, latest }, shape, first, truths) {
  const [list, { series, time, total }] = [byId("probes"), probes];
  const none = latest ? "This model has no probes. Name some with morf export --probes." : "Waiting for readings.";
  fill(byId("no-probes"), !total && none);
  byId("pager").hidden = total <= PAGE;
  fill(byId("page"), `${first + 1}–${first + series.length} of ${total}`);
  [byId("earlier").disabled, byId("later").disabled] = [first === 0, first + PAGE >= total];
  while (list.children.length > series.length) list.lastChild.remove();
  while (list.children.length < series.length) list.append(make("div.probe", make("p"), make("canvas")));
  series.forEach((probe, i) => title(list.children[i].firstChild, probe, first + i + 1));
  const limits = (shape?.limits ?? []).filter((limit) => limit.probe !== null);
  byId("limit-key").hidden = !limits.length;
  byId("truth-key").hidden = !truths;
  series.forEach((probe, i) => {
    const bounds = limits.flatMap((limit) => (limit.probe === probe.name ? [limit.below, limit.above] : []));
    plot(list.children[i].lastChild, probe, time, bounds.filter(Number.isFinite), truths?.[probe.name]);
  });
}

function title(element, probe, label) {
  const [mean, q05, q95] = [probe.mean, probe.q05, probe.q95].map((values) => values.at(-1) ?? NaN);
  const write = precision({ mean, q05, q95 });
  element.title = `${probe.name}: 90% interval ${write(q05)} to ${write(q95)} ${probe.unit}`;
  const spread = make("span.spread", `± ${write((q95 - q05) / 2)} ${probe.unit}`);
  fill(element, make("span.badge", `${label}`), make("span.name", probe.name), make("b", write(mean)), spread);
}

function plot(canvas, probe, times, bounds, truth) {
  const { pen, width, height } = surface(canvas);
  const floor = height - 22;
  const split = Math.round(0.64 * floor);
  const [low, high] = extent(probe.q05, probe.q95, truth);
  const near = bounds.filter((bound) => bound > 3 * low - 2 * high && bound < 3 * high - 2 * low);
  const { y, left } = valueAxis(pen, rounded(...extent([low, high], near)), width, 6, split - 7);
  const { places, gaps } = timeAxis(times);
  const xs = places.map(linear(0, 1, left + 2, width - 3));
  const draw = (place, lineWidth) => {
    const row = (x, i) => [x, ...[probe.q05, probe.mean, probe.q95].map((values) => place(values[i] ?? NaN, i))];
    band(pen, xs.flatMap((x, i) => (gaps.has(i) ? [null, row(x, i)] : [row(x, i)])), BLUE, BAND, lineWidth);
  };
  draw(y, 1.4);
  for (const bound of near) stroke(pen, [[left, y(bound)], [width, y(bound)]], RED, 1.2, [4, 3]);
  truth?.forEach((value, i) => value !== null && dot(pen, xs[i], y(value), 1.2));

  // A band is often thinner than its line, so it is drawn again about the estimate, magnified.
  const widest = extent(probe.q95.map((high, i) => (high - probe.q05[i]) / 2))[1];
  const reach = widest ? rounded(0, widest)[1] : 1;
  const offset = linear(-reach, reach, floor, split + 3);
  const about = (value, i) => offset(Math.max(-reach, Math.min(value - probe.mean[i], reach)));
  draw(about, 0.4);
  truth?.forEach((value, i) => {
    const held = probe.q05[i] <= value && value <= probe.q95[i];
    if (value !== null) dot(pen, xs[i], about(value, i), held ? 1.1 : 2, held ? INK : RED);
  });
  text(pen, `±${number(reach, 2)}`, 0, offset(0), { size: 10, room: left - 2 });
  text(pen, clock(times[0]), left, height - 11);
  text(pen, "interval, magnified", (left + width) / 2, height - 11, { align: "center", size: 10 });
  text(pen, clock(times.at(-1)), width, height - 11, { align: "right" });
}
