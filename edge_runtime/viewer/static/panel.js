// One picture of the field, with its title and colour bar.
import { fill, make } from "./dom.js";
import { ticks } from "./format.js";

const DRAG = 5; // pixels that a pointer may move in a click

export class Panel {
  /** `on` has `pick(canvas, x, y)`, `turn(dx, dy)` and `step(by)`. */
  constructor(id, on) {
    [this.caption, this.canvas, this.bar] = [make("figcaption"), make("canvas"), make("div.scale")];
    this.element = Object.assign(make("figure", this.caption, this.canvas, this.bar), { id });
    const canvas = Object.assign(this.canvas, { tabIndex: 0, role: "img" });
    let drag = null;
    canvas.onpointerdown = (event) => {
      drag = { x: event.clientX, y: event.clientY, moved: 0 };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = ({ clientX: x, clientY: y }) => {
      if (!drag) return;
      const [dx, dy] = [x - drag.x, y - drag.y];
      drag = { x, y, moved: drag.moved + Math.hypot(dx, dy) };
      if (drag.moved > DRAG) on.turn(dx, dy);
    };
    canvas.onpointerup = (event) => {
      if (drag?.moved <= DRAG) on.pick(canvas, event.offsetX, event.offsetY);
      drag = null;
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onkeydown = (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (by) on.step(by);
    };
  }

  draw(view, title, note, unit, layer) {
    fill(this.caption, make("b", title), view.coloured || !unit ? note : `${note}, in ${unit}`);
    this.canvas.ariaLabel = `${title}: ${note}`;
    this.canvas.style.height = `${Math.round(view.height(this.canvas.clientWidth))}px`;
    view.draw(this.canvas, layer);
    this.bar.hidden = !view.coloured;
    fill(this.bar, ramp(layer.scale), make("b", unit));
  }
}

function ramp(scale) {
  const { low, high } = scale;
  const labels = ticks(low, high, 5).map(([value, label]) => {
    const tick = make("span", label);
    tick.style.left = `${(100 * (value - low)) / (high - low)}%`;
    return tick;
  });
  const element = make("div.ramp", ...labels);
  const stops = Array.from({ length: 33 }, (_, i) => scale.colour(low + ((high - low) * i) / 32));
  element.style.background = `linear-gradient(to right, ${stops})`;
  return element;
}
