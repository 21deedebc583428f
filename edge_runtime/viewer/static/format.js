const minus = (text) => text.replace(/^-(?=.*[1-9])/, "−").replace(/^-/, "");

/** To `digits` significant digits, with an exponent only where the digits would be lost among zeros. */
export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e6)) {
    return minus(value.toExponential(digits - 1).replace(/\.?0*e\+?/, "e"));
  }
  return minus(String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits))));
}

/** A function that writes an estimate's numbers just finely enough to show its interval. */
export function precision({ mean, q05, q95 }) {
  const step = Math.floor(Math.log10((q95 - q05) / 2)) - 1;
  const size = Math.floor(Math.log10(Math.max(Math.abs(mean), Math.abs(q05), Math.abs(q95))));
  if (!Number.isFinite(step + size)) return number;
  if (size < -3 || size >= 6 || step < -8) return (value) => number(value, Math.min(size - step + 1, 7) || 1);
  return (value) => (Number.isFinite(value) ? minus(value.toFixed(Math.max(-step, 0))) : "–");
}

export const count = (value, noun) => `${value.toLocaleString("en")} ${noun}${value === 1 ? "" : "s"}`;

export const percent = (share, digits = 0) => (share == null ? "–" : `${(100 * share).toFixed(digits)}%`);

export function chance(share) {
  if (share != null && share < 0.01) return "<1%";
  return share > 0.99 ? ">99%" : percent(share);
}

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 10) return `${Math.max(seconds, 0).toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** "2024-05-06 07:08:09", in UTC. */
export function stamp(time) {
  const date = new Date(1000 * time);
  return time == null || Number.isNaN(+date) ? "–" : date.toISOString().slice(0, -5).replace("T", " ");
}

export const clock = (time) => stamp(time).slice(-8);

/** A step of 1, 2 or 5 times a power of ten that divides `span` into at most `most` parts. */
export function roundStep(span, most) {
  const power = 10 ** Math.floor(Math.log10(span / most));
  return power * [1, 2, 5, 10].find((factor) => factor * power * most >= span * (1 - 1e-9));
}

/** Round values from `low` to `high`, each with its text. */
export function ticks(low, high, most) {
  const step = roundStep(high - low, most);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.min(Math.floor(high / step + 1e-9) - first + 1, 20) || 0;
  if (length < 2 && most < 8) return ticks(low, high, most + 1);
  return Array.from({ length }, (_, i) => (first + i) * step).map((value) => [value, number(value, 7)]);
}
