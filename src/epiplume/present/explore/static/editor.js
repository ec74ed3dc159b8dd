// The model's text, with line numbers and the line of an error marked.

import { byId } from "./dom.js";

const LINE = 20, PADDING = 6; // pixels, as in page.css
const area = byId("text");
let marked = null;

export const text = () => area.value;

export function setText(value) {
  const { scrollTop, scrollLeft } = area;
  Object.assign(area, { value, scrollTop, scrollLeft });
  align();
}

/** Replaces the line that reads `before`. It is looked for, since lines may have been added. */
export function replaceLine(number, before, after) {
  const lines = area.value.split("\n");
  const index = lines[number - 1] === before ? number - 1 : lines.indexOf(before);
  if (index < 0) return false;
  lines[index] = after;
  setText(lines.join("\n"));
  return true;
}

export function showError(message, line) {
  marked = line ?? null;
  byId("error").hidden = !message;
  if (byId("error").textContent !== (message ?? "")) byId("error").textContent = message ?? "";
  area.ariaInvalid = String(marked !== null);
  align();
}

export function goToError() {
  if (marked !== null) {
    const lines = area.value.split("\n");
    const end = lines.slice(0, marked).join("\n").length;
    area.focus();
    area.setSelectionRange(end, end);
    area.scrollTop = (marked - 1) * LINE - area.clientHeight / 2;
  }
  byId("error").scrollIntoView({ block: "nearest" });
}

function align() {
  const numbers = byId("numbers"), count = area.value.split("\n").length;
  if (numbers.count !== count) {
    numbers.count = count;
    numbers.textContent = Array.from({ length: count }, (_, i) => i + 1).join("\n");
  }
  numbers.style.top = `${-area.scrollTop}px`;
  byId("mark").hidden = marked === null;
  byId("mark").style.top = `${PADDING + (marked - 1) * LINE - area.scrollTop}px`;
}

area.addEventListener("scroll", align);
area.addEventListener("input", align);
