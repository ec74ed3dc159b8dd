// The fan charts. uPlot draws the axes and the cursor, and the layers are painted between them.

import { byId, element, refill } from "./dom.js";

// Okabe and Ito's palette, as in the saved plots.
const BLUE = "#0072b2", COLOURS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const FONT = "12px system-ui, sans-serif", DAY = 86400;
const charts = new Map();
const firstMedians = new Map();
let legend = [];

export const scenarioColour = (answer, name) => COLOURS[answer.scenarios.indexOf(name) % COLOURS.length];

/** While `moving`, axes only grow, so that it is the band that is seen to move. */
export function showCharts(answer, moving, changed) {
  const { panels, axis } = answer, holder = byId("charts");
  const columns = panels.length === 1 ? 1 : panels.length <= 4 || holder.clientWidth < 780 ? 2 : 3;
  const rows = Math.ceil(panels.length / columns) + (answer.outcomes.length ? 1 : 0);
  holder.style.setProperty("--columns", columns);
  holder.style.setProperty("--height", `clamp(170px, (100vh - 215px) / ${rows} - 26px, 400px)`);
  refill(holder, [axis, panels.map(({ name, label }) => [name, label])], () => {
    for (const chart of charts.values()) chart.destroy();
    charts.clear();
    for (const panel of panels) charts.set(panel.name, new Chart(panel, axis));
    return [...charts.values()].map((chart) => chart.figure);
  });
  const named = new Map();
  for (const panel of panels) {
    const layers = layersOf(panel, answer, changed);
    charts.get(panel.name).show(answer.times, panel.bands[0][1], layers, moving);
    for (const layer of layers) if (layer.name) named.set(layer.name, layer);
  }
  legend = [...named.values()];
  refill(byId("legend"), legend.map(({ name, colour }) => [name, colour]), () =>
    legend.map((layer) => element("li", {}, swatch(layer), layer.name)));
}

const middle = (bands) => bands[bands.length >> 1];

/** From the back to the front. A layer has a `band`, a `line` or `dots`, at its `times`. */
function layersOf(panel, answer, changed) {
  const { times, level } = answer, [[, own], ...scenarios] = panel.bands;
  const outer = (bands) => [bands[0], bands.at(-1)];
  const layers = [];
  if (panel.predictive) layers.push({ name: `${level} of new observations`, colour: "#e4e7ea", band: panel.predictive });
  layers.push({ name: `${level} interval`, colour: "#c2ddec", band: outer(own) });
  if (own.length > 3) layers.push({ name: "50% interval", colour: "#8cbfdc", band: [own[1], own[3]] });
  for (const [name, bands] of scenarios) layers.push({ colour: scenarioColour(answer, name) + "2e", band: outer(bands) });
  layers.push({ name: "median", colour: BLUE, line: middle(own) });
  for (const [name, bands] of scenarios) {
    layers.push({ name: `scenario ${name}`, colour: scenarioColour(answer, name), line: middle(bands) });
  }
  const first = firstMedians.get(panel.name);
  if (!changed) firstMedians.set(panel.name, { axis: JSON.stringify(answer.axis), times, line: middle(own) });
  else if (first?.axis === JSON.stringify(answer.axis)) {
    layers.push({ name: "median before the changes", colour: "#555555", dashed: true, ...first });
  }
  if (panel.data) layers.push({ name: "data", colour: "#000000", times: panel.data[0], dots: panel.data[1] });
  return layers.map((layer) => ({ times, ...layer }));
}

function figure(x) {
  if (x === null) return "none";
  const size = Math.abs(x);
  return size && (size < 1e-4 || size >= 1e12) ? x.toExponential(2) : (+x.toPrecision(3)).toLocaleString("en", { maximumSignificantDigits: 3 });
}

function ticks(values) {
  const size = Math.max(...values.map(Math.abs));
  if (size < 1e-3 || size >= 1e15) return values.map((x) => (x ? (+x.toPrecision(8)).toExponential() : "0"));
  return values.map((x) => x.toLocaleString("en", { notation: size >= 1e4 ? "compact" : "standard", maximumSignificantDigits: 8 }));
}

class Chart {
  constructor({ name, label }, axis) {
    const origin = axis.origin && Date.parse(axis.origin) / 1000;
    this.place = (t) => (axis.origin ? origin + t * DAY : t);
    this.when = (t) => axis.origin ? new Date(1000 * this.place(t)).toISOString().slice(0, 10) : `${axis.unit || "t ="} ${+t.toPrecision(8)}`;
    this.title = label ? `${name}: ${label}` : name;
    this.reading = element("small", { className: "reading" });
    this.holder = element("div", { className: "plot", role: "img" });
    const caption = element("figcaption", {}, element("b", {}, name), element("small", { title: label }, label), this.reading);
    this.figure = element("figure", {}, caption, this.holder);
    Object.assign(this, { layers: [], low: 0, high: 1 });
    this.plot = new uPlot(this.options(axis), [[], []], this.holder);
    this.observer = new ResizeObserver(() => this.fit());
    this.observer.observe(this.holder);
  }

  options(axis) {
    const common = { font: FONT, stroke: "#444c54", grid: { stroke: "#eceff2", width: 1 }, ticks: { show: false } };
    const dates = [[365 * DAY, "{YYYY}"], [28 * DAY, "{MMM}", "\n{YYYY}"], [DAY, "{D} {MMM}", "\n{YYYY}"], [1, "{HH}:{mm}", "\n{D} {MMM}", null, "\n{D} {MMM}"]];
    const time = axis.origin
      ? { size: 40, space: 60, values: dates.map((row) => [...row, ...Array(8 - row.length).fill(null), 1]) }
      : { size: 22, label: axis.unit || "time", labelFont: FONT, labelSize: 16, values: (_, xs) => xs.map((x) => String(+x.toPrecision(10))) };
    const width = (_, labels) => 14 + 7 * Math.max(5, ...(labels ?? []).map((x) => x.length));
    return {
      width: 300, height: 200, padding: [8, 14, 0, 0], legend: { show: false },
      tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
      cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
      scales: { x: { time: Boolean(axis.origin) }, y: { range: () => uPlot.rangeNum(this.low, this.high, 0.05, true) } },
      axes: [{ ...common, ...time }, { ...common, size: width, values: (_, ys) => ticks(ys) }],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [() => this.paint()], setCursor: [() => this.read()] },
    };
  }

  fit() {
    const { clientWidth: width, clientHeight: height } = this.holder;
    if (width && (width !== this.plot.width || height !== this.plot.height)) this.plot.setSize({ width, height });
  }

  show(times, bands, layers, moving) {
    let [low, high] = moving ? [this.low, this.high] : [Infinity, -Infinity];
    for (const values of layers.flatMap((layer) => layer.band ?? [layer.line ?? layer.dots])) {
      for (const y of values) if (y !== null) [low, high] = [Math.min(low, y), Math.max(high, y)];
    }
    if (low < 0 && -low < 1e-5 * high) low = 0; // the solver's error is no reason for an axis below 0
    Object.assign(this, { times, bands, layers }, low <= high && (low || high) ? { low, high } : { low: 0, high: 1 });
    const median = middle(bands), top = median.reduce((best, y, i) => (y > median[best] ? i : best), 0);
    this.holder.ariaLabel = `${this.title}. The median is highest at ${this.phrase(top)}, and ends at ${this.phrase(times.length - 1)}.`;
    this.fit();
    this.plot.setData([times.map(this.place), median]);
  }

  phrase(i) {
    const [low, median, high] = [this.bands[0], middle(this.bands), this.bands.at(-1)].map((x) => figure(x[i]));
    return `${this.when(this.times[i])}: ${median}${low === high ? "" : ` (${low} to ${high})`}`;
  }

  read() {
    const i = this.plot?.cursor.idx;
    this.reading.textContent = i == null || i >= this.times.length ? "" : this.phrase(i);
  }

  paint() {
    if (!this.plot) return;
    const { ctx, bbox } = this.plot, margin = 4 * devicePixelRatio;
    const point = (t, y) => [this.plot.valToPos(this.place(t), "x", true), this.plot.valToPos(y, "y", true)];
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left - margin, bbox.top - margin, bbox.width + 2 * margin, bbox.height + 2 * margin);
    ctx.clip();
    for (const layer of this.layers) paintLayer(ctx, layer, point, devicePixelRatio);
    ctx.restore();
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }
}

/** The stretches of indices over which every one of `rows` has a value. */
function stretches(rows) {
  const found = [[]];
  rows[0].forEach((_, i) => (rows.every((row) => row[i] !== null) ? found.at(-1).push(i) : found.push([])));
  return found.filter((indices) => indices.length);
}

function paintLayer(ctx, { times, band, line, dots, colour, dashed }, point, scale) {
  Object.assign(ctx, { fillStyle: colour, strokeStyle: colour, lineWidth: (dashed ? 1.2 : 2) * scale, lineJoin: "round" });
  ctx.setLineDash(dashed ? [5 * scale, 4 * scale] : []);
  for (const indices of stretches(band ?? [line ?? dots])) {
    const along = (values) => indices.map((i) => point(times[i], values[i]));
    const path = new Path2D();
    if (dots) {
      for (const [x, y] of along(dots)) {
        path.moveTo(x, y);
        path.arc(x, y, (times.length < 60 ? 3 : 1.8) * scale, 0, 2 * Math.PI);
      }
    } else {
      for (const [x, y] of band ? [...along(band[0]), ...along(band[1]).reverse()] : along(line)) path.lineTo(x, y);
    }
    line ? ctx.stroke(path) : ctx.fill(path);
  }
}

function swatch({ band, line, dots, colour, dashed }) {
  const canvas = element("canvas", { width: 44, height: 24 });
  const shape = dots ? { times: [22], dots: [12] } : { times: [0, 44], band: band && [[0, 0], [24, 24]], line: line && [12, 12] };
  paintLayer(canvas.getContext("2d"), { ...shape, colour, dashed }, (x, y) => [x, y], 2);
  return canvas;
}

/** All the charts on one canvas, under the `headings` and over the legend. */
export function picture(headings) {
  const all = [...charts.values()], { width, height } = all[0].plot, scale = devicePixelRatio;
  const columns = Math.min(all.length, all.length > 4 ? 3 : 2), total = Math.max(460, columns * (width + 16) + 16);
  const top = 20 + 20 * headings.length, bottom = top + Math.ceil(all.length / columns) * (height + 28);
  const canvas = element("canvas"), ctx = canvas.getContext("2d");
  ctx.font = FONT;
  let [x, y] = [16, bottom + 12];
  const entries = legend.map((layer) => {
    const length = 44 + ctx.measureText(layer.name).width;
    if (x > 16 && x + length > total) [x, y] = [16, y + 20];
    x += length;
    return [layer, x - length, y];
  });
  Object.assign(canvas, { width: total * scale, height: (y + 16) * scale });
  ctx.scale(scale, scale);
  ctx.fillStyle = "white";
  ctx.fillRect(0, 0, total, y + 16);
  const write = (text, left, base, font, most) => Object.assign(ctx, { font, fillStyle: "#1b1f23" }).fillText(text, left, base, most);
  headings.forEach((text, i) => write(text, 16, 26 + 20 * i, i ? FONT : "bold 17px system-ui, sans-serif", total - 32));
  all.forEach((chart, i) => {
    const left = 16 + (i % columns) * (width + 16), base = top + 16 + Math.floor(i / columns) * (height + 28);
    write(chart.title, left, base, `bold ${FONT}`, width);
    ctx.drawImage(chart.plot.ctx.canvas, left, base + 4, width, height);
  });
  for (const [layer, left, base] of entries) {
    ctx.drawImage(swatch(layer), left, base - 10, 22, 12);
    write(layer.name, left + 28, base, FONT, total);
  }
  return canvas;
}
