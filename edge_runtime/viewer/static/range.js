import { roundStep } from "./format.js";

const FRAMES = 5;

/** The least and greatest finite value in some lists. */
export function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list ?? []) {
      if (!Number.isFinite(value)) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low > high ? [0, 0] : [low, high];
}

/** Round bounds outside `low` and `high`, never equal. */
export function rounded(low, high) {
  const pad = high > low ? 0 : Math.abs(high) / 100 || 1;
  const step = roundStep(high - low + 2 * pad, 12);
  return [Math.floor((low - pad) / step) * step, Math.ceil((high + pad) / step) * step];
}

/** Bounds that hold the last few frames, so that a colour keeps its meaning and nothing is clipped. */
export class SteadyRange {
  #recent = [];

  add(bounds) {
    this.#recent = [...this.#recent.slice(1 - FRAMES), bounds];
    return rounded(...extent(...this.#recent));
  }
}
