// Charts and small helpers, shared by the live pages and the report. Times are seconds since 1970.
"use strict";

const $ = (id) => document.getElementById(id);
const PALETTE = ["#2f7ed8", "#e0791a", "#2ca05a", "#d6453d", "#9467bd", "#1aa6b0", "#d65fa8", "#8a8f1f", "#7f8a99", "#a0613d", "#5b5fd6", "#c9a400", "#3d6b52", "#b0386b"];
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const stamp = (time) => `${new Date(time * 1000).toISOString().slice(0, 16).replace("T", " ")} UTC`;
const figure = (value) => (value == null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 3 }));

// Children go in as text nodes, so users' text is never read as markup.
function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Sets a select's options, keeping the choice where it still exists.
function fill(select, values) {
  if (JSON.stringify([...select.options].map((option) => option.value)) === JSON.stringify(values)) return;
  const chosen = select.value;
  select.replaceChildren(...values.map((value) => el("option", { value }, value)));
  if (values.includes(chosen)) select.value = chosen;
}

const resizer = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    if (target.chart && contentRect.width) target.chart.setSize({ width: contentRect.width, height: target.chart.height });
  }
});

function noChart(target, why) {
  target.chart?.destroy();
  target.chart = null;
  target.replaceChildren(el("div", { className: "empty" }, why));
}

// Labelled lines across a chart, at the times that it spans.
const drawMarks = (marks) => (chart) => {
  const { ctx, bbox } = chart, unit = devicePixelRatio;
  ctx.save();
  Object.assign(ctx, { font: `${12 * unit}px system-ui`, lineWidth: unit, textBaseline: "top" });
  marks.filter(({ time }) => time >= chart.scales.x.min && time <= chart.scales.x.max).forEach(({ time, label, stroke }, i) => {
    const x = chart.valToPos(time, "x", true), late = x > bbox.left + 0.7 * bbox.width;
    Object.assign(ctx, { strokeStyle: stroke, fillStyle: stroke, textAlign: late ? "right" : "left" });
    ctx.stroke(new Path2D(`M${x} ${bbox.top} v${bbox.height}`));
    ctx.fillText(label, x + (late ? -4 : 4) * unit, bbox.top + 15 * unit * (i % 5));
  });
  ctx.restore();
};

function plot(target, { marks = [], ...options }, data, description) {
  const { left = -1, top } = target.chart?.cursor ?? {};
  const hidden = target.chart?.series.filter((series) => !series.show).map((series) => series.label) ?? [];
  target.chart?.destroy();
  target.replaceChildren();
  const axis = { stroke: colour("muted"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false }, labelFont: "12px system-ui", labelSize: 20 };
  target.chart = new uPlot({
    width: target.clientWidth, height: 300, hooks: { draw: [drawMarks(marks)] }, ...options,
    series: options.series.map((series) => ({ ...series, show: !hidden.includes(series.label) })),
    axes: options.axes.map((own) => ({ ...axis, ...own })),
  }, data, target);
  target.querySelector("canvas").setAttribute("role", "img");
  target.querySelector("canvas").setAttribute("aria-label", description);
  resizer.observe(target);
  if (left >= 0) queueMicrotask(() => target.chart?.setCursor({ left, top }));
}

// Browsers know named zones, and not a fixed offset such as UTC+01:00.
function knownZone(zone) {
  const [fixed, sign, hours = 0, minutes = 0] = zone.match(/^(?:z|utc|gmt)? ?(?:([-+])(\d\d??):?(\d\d)?)?$/i) ?? [];
  return fixed ? { timeZone: "UTC", shift: (sign === "-" ? -60 : 60) * (60 * hours + Number(minutes)) } : { timeZone: zone, shift: 0 };
}

const timeAxis = (zone, { timeZone, shift } = knownZone(zone)) => ({
  options: { tzDate: (time) => uPlot.tzDate(new Date((time + shift) * 1000), timeZone) },
  axis: {
    label: `Time (${zone})`, space: 70,
    values: [[86400 * 28, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1], [86400, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1], [60, "{HH}:{mm}", "\n{D} {MMM}", null, "\n{D} {MMM}", null, null, null, 1]],
  },
  series: { label: "Time", value: "{YYYY}-{MM}-{DD} {HH}:{mm}" },
});

// Nights have no scores, and a line across them would suggest some.
function withGaps({ x, ...columns }, step) {
  const rows = x.flatMap((value, i) => (step && i && value - x[i - 1] > 1.5 * step ? [-1, i] : [i]));
  return [rows.map((i, at) => (i < 0 ? x[rows[at - 1]] + step : x[i])),
    ...Object.values(columns).map((values) => rows.map((i) => values[i] ?? null))];
}

// lines: [{label, x, y}]. Options: x and y (labels), order (keeps each label's colour), time, zone, step,
// bars, diagonal, ideal (a level), marks, band {label, x, low, high}, right {label, factor}.
function lineChart(target, lines, options) {
  lines = lines.filter((line) => line.x.length);
  if (!lines.length) return noChart(target, "Nothing has been scored yet.");
  const clock = options.time && timeAxis(options.zone ?? "UTC"), value = (_, v) => figure(v), bands = [];
  const tables = lines.map(({ x, y }) => withGaps({ x, y }, options.step));
  const series = [clock ? clock.series : { label: options.x }, ...lines.map((line, i) => {
    const place = options.order?.indexOf(line.label) ?? -1, stroke = PALETTE[(place < 0 ? i : place) % PALETTE.length];
    const bars = options.bars && { paths: uPlot.paths.bars({ size: [0.8] }), fill: `${stroke}80`, width: 1 };
    return { label: line.label, stroke, width: 2, value, points: { show: !bars && line.x.length < 14 }, ...bars };
  })];
  const faint = { stroke: colour("muted"), width: 1, points: { show: false }, value };
  if (options.band) {
    const { label, x, high, low } = options.band;
    tables.push(withGaps({ x, high, low }, options.step));
    series.push({ ...faint, label, width: 0.5 }, { ...faint, label: `${label}, low`, width: 0.5, class: "unlisted" });
    bands.push({ series: [series.length - 2, series.length - 1], fill: `${colour("muted")}33` });
  }
  if (options.diagonal) {
    const top = Math.max(...lines.flatMap((line) => line.x));
    tables.push([[0, top], [0, top]]);
    series.push({ ...faint, label: "Ideal", dash: [4, 4] });
  }
  if (options.ideal) {
    tables.push([[0, Math.max(...lines.flatMap((line) => line.x))], [options.ideal, options.ideal]]);
    series.push({ ...faint, label: "Ideal", dash: [4, 4] });
  }
  const axes = [clock ? clock.axis : { label: options.x }, { label: options.y }];
  if (options.right) {
    axes.push({ side: 1, scale: "y", label: options.right.label, grid: { show: false }, values: (_, ticks) => ticks.map((v) => figure(v * options.right.factor)) });
  }
  const spacing = options.bars ? lines[0].x[1] - lines[0].x[0] : 0;
  const scales = { x: { time: Boolean(clock), ...(spacing && { range: (_, low, high) => [low - spacing, high + spacing] }) } };
  if (options.ideal) scales.y = { range: [0, 100] };
  if (options.bars) scales.y = { range: (_, low, high) => [0, 1.05 * high] };
  plot(target, { ...(clock && clock.options), height: 270, marks: options.marks, scales, axes, series, bands }, uPlot.join(tables), `${options.y} by ${options.x || "time"}`);
}

// forecast: {time, mean, quantiles}; readings: {time, power}; lines: [{time, values, ...style}]
function fanChart(target, forecast, readings, site, zone = "UTC", { lines = [], ...options } = {}) {
  const accent = colour("accent"), clock = timeAxis(zone), value = (_, v) => figure(v);
  const series = [clock.series], tables = [], bands = [];
  const add = (time, values, style) => { tables.push([time, values]); series.push({ value, points: { show: false }, ...style }); };
  for (const [low, high, label, shade] of [["q05", "q95", "5–95%", "26"], ["q25", "q75", "25–75%", "4d"]]) {
    const [lows, highs] = [forecast.quantiles[low], forecast.quantiles[high]];
    if (!lows || !highs) continue;
    const range = (chart, v, index, at) => (v == null ? "–" : `${figure(chart.data[index + 1][at])} to ${figure(v)}`);
    add(forecast.time, highs, { label, stroke: accent + shade, width: 0.5, value: range });
    add(forecast.time, lows, { label: low, stroke: accent + shade, width: 0.5, class: "unlisted" });
    bands.push({ series: [series.length - 2, series.length - 1], fill: accent + shade });
  }
  add(forecast.time, forecast.mean, { label: "Mean", stroke: accent, width: 2 });
  if (readings) add(readings.time, readings.power, { label: "Measured", stroke: colour("ink"), width: 1.5 });
  for (const { time, values, ...style } of lines) add(time, values, style);
  plot(target, {
    ...clock.options, ...options, series, bands,
    scales: { y: { range: (_, low, high) => [Math.min(low ?? 0, 0), 1.03 * Math.max(high ?? 0, site.capacity)] } },
    axes: [clock.axis, { label: `Power (${site.unit})` }],
  }, uPlot.join(tables), `Forecast and measured power in ${site.unit}`);
}
