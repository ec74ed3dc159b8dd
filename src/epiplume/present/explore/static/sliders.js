// A row of sliders for each line that has numbers to move. They rewrite the line in the editor.

import { byId, element, refill } from "./dom.js";
import * as editor from "./editor.js";

const ORDERED = [["low", "mode", "high"], ["a", "b", "c", "d"]];
const rows = new Map();
const short = (x) => (x && (Math.abs(x) >= 1e6 || Math.abs(x) < 1e-4) ? x.toExponential().replace("+", "") : String(x));

/** `page` has `released`, the inputs that do not follow the draws, and `changed(moving)`. */
export function showControls(controls, page) {
  const keys = controls.map(({ name, label, family, inputs, sliders }) =>
    JSON.stringify([name, label, family, inputs, sliders.map((slider) => slider.role)]));
  refill(byId("controls"), keys, () => {
    const made = keys.map((key, i) => [key, rows.get(key) ?? new Row(controls[i], page)]);
    rows.clear();
    for (const [key, row] of made) rows.set(key, row);
    const none = element("small", {}, "No line gives a parameter a plain number.");
    return made.length ? made.map(([, row]) => row.element) : [none];
  });
  keys.forEach((key, i) => rows.get(key).update(controls[i]));
}

/** Makes the next picture choose the ranges afresh. */
export function forgetControls() {
  rows.clear();
  byId("controls").filledWith = null;
}

class Row {
  constructor(control, page) {
    this.page = page;
    const name = element("span", {}, element("b", {}, control.name), control.family && ` ~ ${control.family}`);
    const heading = element("p", {}, name, element("small", {}, control.label));
    if (control.inputs.length) heading.append(this.drawsBox(control));
    this.element = element("div", { className: "control" }, heading);
    this.inputs = control.sliders.map((slider, k) => this.addSlider(control.name, slider, k));
  }

  drawsBox({ name, inputs }) {
    this.box = element("input", { type: "checkbox", ariaLabel: `${name} from the draws` });
    this.box.onchange = () => {
      for (const input of inputs) this.page.released[this.box.checked ? "delete" : "add"](input);
      this.page.changed(false);
    };
    return element("label", {}, this.box, " from the draws");
  }

  addSlider(name, { role }, k) {
    const range = element("input", { type: "range", ariaLabel: `${name} ${role}` });
    const number = element("input", { type: "number", step: "any", ariaLabel: `${name} ${role}, as a number` });
    range.oninput = () => this.move(k, range.valueAsNumber, true);
    range.onchange = () => this.page.changed(false);
    number.onchange = () => this.move(k, number.valueAsNumber, false);
    const caption = role === "value" ? [] : [element("small", { title: role }, role)];
    const className = role.length > 9 ? "slider wide" : "slider";
    this.element.append(element("div", { className }, ...caption, range, number));
    return { range, number };
  }

  move(k, wanted, moving) {
    const { pieces, sliders, line } = this.control, slider = sliders[k];
    const value = moving && !this.inOrder(k, wanted) ? slider.value : wanted;
    const changed = [...pieces];
    changed[2 * k + 1] = slider.optional && !value ? "" : slider.before + short(value) + slider.after;
    if (Number.isFinite(value) && editor.replaceLine(line, pieces.join(""), changed.join(""))) {
      this.control.pieces = changed;
      slider.value = value;
      this.page.changed(moving);
    }
    this.inputs[k].range.value = slider.value;
    this.inputs[k].number.value = short(slider.value);
  }

  /** The ends of a range cannot be dragged past each other. */
  inOrder(k, value) {
    const { sliders, family } = this.control;
    const order = family && family !== "beta" && ORDERED.find((x) => x.includes(sliders[k].role));
    return !order || sliders.every((other, j) =>
      j === k || !order.includes(other.role) ||
      (order.indexOf(other.role) - order.indexOf(sliders[k].role)) * (other.value - value) > 0);
  }

  update(control) {
    this.control = control;
    const drawn = control.inputs.some((input) => !this.page.released.has(input));
    if (this.box) this.box.checked = drawn;
    control.sliders.forEach(({ value, low, high, step }, k) => {
      const { range, number } = this.inputs[k];
      // A range is kept, or the thumb would jump. It grows for a value at its end or beyond.
      const outgrown = !range.max || value >= +range.max || value < +range.min;
      if (outgrown && !this.page.held) Object.assign(range, { min: low, max: high, step });
      range.disabled = number.disabled = drawn || low === high;
      range.value = value;
      if (number.shown !== value || document.activeElement !== number) number.value = short(value);
      number.shown = value;
    });
  }
}
