// Asks for a picture whenever the text or a choice has changed, and shows the answer.

import { picture, scenarioColour, showCharts } from "./charts.js";
import { byId, download, element, refill, sentence } from "./dom.js";
import * as editor from "./editor.js";
import { forgetControls, showControls } from "./sliders.js";

// In milliseconds.
const TYPING = 250; // the pause after which typed text is drawn
const SLOW = 150; // if a picture takes longer, a drag gets drafts
const REST = 300; // the pause after which a draft is drawn in full
const PATIENCE = 3000; // after this, a picture that is no longer wanted is stopped

const start = await (await fetch("start")).json();
const page = { released: new Set(start.released), variables: null, scenarios: null, held: false, changed };
const recent = []; // how long the last full pictures took
let shown = null; // the last good question and its answer
let busy = false, waiting = false, moving = false, timer = null;

function question() {
  const { variables, scenarios } = page;
  return { text: editor.text(), variables, scenarios, released: [...page.released].sort() };
}

async function ask(body) {
  try {
    const response = await fetch("draw", { method: "POST", body: JSON.stringify(body) });
    return response.ok ? await response.json() : { error: await response.text() };
  } catch {
    return { error: "The server has stopped. You can still download the model and the picture." };
  }
}

/** One question is under way at a time, and the next is of the newest text. */
async function changed(isMoving) {
  clearTimeout(timer);
  [waiting, moving] = [true, isMoving];
  if (busy) return;
  busy = true;
  while (waiting) {
    waiting = false;
    await draw();
  }
  busy = false;
}

async function draw() {
  const asked = question(), began = performance.now();
  const draft = moving && Math.min(...recent) > SLOW && recent.length > 0;
  if (shown && !shown.draft && JSON.stringify(asked) === JSON.stringify(shown.asked)) return show(shown);
  const isWanted = () => JSON.stringify(asked) === JSON.stringify(question());
  let stopping = null;
  const watch = setInterval(() => {
    const elapsed = performance.now() - began;
    byId("description").textContent = `Drawing… ${Math.round(elapsed / 1000)} s`;
    if (elapsed > PATIENCE && !page.held && !isWanted()) stopping ??= fetch("stop", { method: "POST" }).catch(() => {});
  }, 1000);
  const answer = await ask({ ...asked, draft });
  clearInterval(watch);
  await stopping;
  if (answer.error) return isWanted() && showError(answer);
  if (!draft) recent.push(performance.now() - began);
  if (recent.length > 3) recent.shift();
  show({ asked, answer, draft });
  if (draft && !waiting) timer = setTimeout(changed, REST, false);
}

function showError({ error, line }) {
  editor.showError(error, line);
  document.body.classList.toggle("stale", Boolean(error));
  byId("stale").hidden = !error;
  byId("stale-text").textContent = `${line ? `Line ${line} has an error.` : "The change could not be drawn."} This is the last good picture.`;
  const { answer, draft } = shown ?? {};
  byId("description").textContent = answer ? answer.description + (draft ? "; a draft while you drag" : "") : "";
  byId("reset").disabled = !isChanged(question());
}

const isChanged = ({ text, released }) => text !== start.text || String(released) !== String([...start.released].sort());

function show(frame) {
  const { asked, answer } = (shown = frame);
  document.title = byId("title").textContent = answer.title;
  showError({});
  showCharts(answer, moving || page.held, isChanged(asked));
  // The sliders may be ahead of this picture, and must not be pulled back.
  if (asked.text === editor.text()) showControls(answer.controls, page);
  byId("r0").hidden = !answer.R0;
  if (answer.R0) {
    const value = element("b", {}, "R", element("sub", {}, "0"), ` = ${answer.R0.value}`);
    byId("r0").replaceChildren(value, " ", element("small", {}, answer.R0.remark));
  }
  showOutcomes(answer.outcomes, answer.level);
  showChoices(answer);
  for (const [list, texts] of [[byId("warnings"), answer.warnings], [byId("notes").lastChild, answer.notes]]) {
    refill(list, texts, () => texts.map((text) => element("li", {}, ...sentence(text))));
  }
  byId("notes").hidden = !answer.notes.length;
  document.dispatchEvent(new CustomEvent("drawn", { detail: frame }));
}

function showOutcomes(rows, level) {
  byId("outcomes").hidden = byId("save-outcomes").hidden = !rows.length;
  if (!rows.length) return;
  const table = byId("outcomes").firstChild, small = (text) => element("small", {}, text);
  const headings = ["Outcome", ...rows[0].cells.map((cell) => cell.scenario)];
  table.style.setProperty("--cells", headings.length);
  const paired = headings.length > 2 ? " Each member is compared with its own baseline." : "";
  table.replaceChildren(
    element("caption", {}, small(`Medians, with ${level} intervals.${paired}`)),
    element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text))),
    ...rows.map(({ name, label, cells }) => element("tr", {},
      element("th", { scope: "row" }, name, small(label)),
      ...cells.map(({ value, remarks }) => element("td", {}, value, ...remarks.map(small))))));
}

function showChoices(answer) {
  byId("scenarios").hidden = !answer.scenarios.length;
  const scenarios = answer.panels[0].bands.slice(1).map(([name]) => name);
  checkboxes("scenarios", answer.scenarios, scenarios, (name) => scenarioColour(answer, name));
  checkboxes("variables", answer.variables, answer.panels.map((panel) => panel.name), () => "");
}

function checkboxes(kind, offered, ticked, colour) {
  const holder = byId(kind).lastChild;
  refill(holder, offered, () => offered.map((name) => {
    const box = element("input", { type: "checkbox", value: name });
    box.style.accentColor = colour(name);
    box.onchange = () => {
      page[kind] = [...holder.querySelectorAll(":checked")].map((x) => x.value);
      changed(false);
    };
    return element("label", {}, box, " ", name);
  }));
  if (!waiting) for (const box of holder.querySelectorAll("input")) box.checked = ticked.includes(box.value);
}

const stem = start.file.replace(/\.plume$/, "");

async function saveTable(table) {
  if (!shown) return;
  const answer = await ask({ ...shown.asked, table });
  if (answer.error) showError(answer);
  else download(`${stem}-${table}.csv`, new Blob([answer.csv], { type: "text/csv" }));
}

byId("save-forecast").onclick = () => saveTable("forecast");
byId("save-outcomes").onclick = () => saveTable("outcomes");
byId("save-model").onclick = () => download(start.file, new Blob([editor.text()], { type: "application/octet-stream" }));
byId("save-picture").onclick = () => {
  if (!shown) return;
  const { title, description, R0 } = shown.answer;
  picture([title, description + (R0 ? `. R0 = ${R0.value}` : "")]).toBlob((blob) => download(`${stem}.png`, blob));
};
byId("go").onclick = editor.goToError;
byId("reset").onclick = () => {
  page.released = new Set(start.released);
  editor.setText(start.text);
  forgetControls();
  keep();
  changed(false);
};
byId("text").oninput = () => {
  clearTimeout(timer);
  timer = setTimeout(changed, TYPING, false);
};
byId("controls").onpointerdown = () => (page.held = true);
for (const kind of ["pointerup", "pointercancel"]) addEventListener(kind, () => (page.held = false), true);

// The changes outlive a reload of the tab.
function keep() {
  sessionStorage.setItem(location.pathname, JSON.stringify(question()));
}
const kept = JSON.parse(sessionStorage.getItem(location.pathname));
byId("file").textContent = start.file;
editor.setText(start.text);
await changed(false);
addEventListener("pagehide", keep);
if (kept) {
  Object.assign(page, { variables: kept.variables, scenarios: kept.scenarios, released: new Set(kept.released) });
  editor.setText(kept.text);
  changed(false);
}
