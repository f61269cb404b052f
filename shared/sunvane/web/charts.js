// Charts, colours and clock times, shared by the dashboard and the report. Times are seconds since 1970.
// This is a plain script, because the report inlines it. Its names are global.
"use strict";

const $ = (id) => document.getElementById(id);
const colour = (name) => (name.startsWith("#") ? name : getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim());
const stamp = (time) => `${new Date(time * 1000).toISOString().slice(0, 16).replace("T", " ")} UTC`;

// Three significant digits, and never fewer than the whole part has.
const figure = (value) => (Number.isFinite(value)
  ? (value + 0).toLocaleString("en", Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 }) : "–");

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

// Colours. All are of middling lightness, so that they show on light and dark pages.

const PALETTE = ["#2f7ed8", "#e0791a", "#2ca05a", "#d6453d", "#9467bd", "#1aa6b0", "#d65fa8", "#8a8f1f"];
const MODEL_COLOURS = new Map(Object.entries({
  official: "#2f7ed8", blend: "#2ca05a", combined: "#1aa6b0", physical: "#e0791a", qr: "#9467bd", anen: "#d6453d", nn: "#d65fa8",
  "ann-glm": "#5b5fd6", "local-qr": "#b0386b", "quantile-copula": "#8a8f1f", "clear-sky-regression": "#c9a400",
  persistence: "#7f8a99", "moving-average": "#5f8f86", climatology: "#4f7f3a", "new-reference": "#8d7aa0", "clear-sky-persistence": "#b39468", peen: "#a0613d",
}));
const OTHER_COLOURS = ["#e8558a", "#9c7a5b", "#b86bf0", "#c98a00", "#f2603c", "#3f9fe8", "#76a317", "#c23fc2", "#b5524a", "#6f7df2", "#0e8ba3"];

// A model's or vendor's colour depends on its name alone, so it is the same in every chart, page and report.
function modelColour(name) {
  const hash = [...name].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) % 1000003, 0);
  return MODEL_COLOURS.get(name) ?? OTHER_COLOURS[hash % OTHER_COLOURS.length];
}

// Clock times. A "wall" time is what a zone's clocks show, counted in seconds as if it were UTC.

const zoneFormats = new Map();

function zoneFormat(timeZone, timeZoneName, locale = "en-GB") {
  const key = `${timeZone} ${timeZoneName} ${locale}`;
  if (!zoneFormats.has(key)) zoneFormats.set(key, new Intl.DateTimeFormat(locale, { timeZone, timeZoneName }));
  return (time) => zoneFormats.get(key).formatToParts(time * 1000).find((part) => part.type === "timeZoneName").value;
}

// Browsers know named zones, and not a fixed offset such as UTC+01:00.
function fixedOffset(zone) {
  const [fixed, sign, hours = 0, minutes = 0] = zone.match(/^(?:z|utc|gmt)? ?(?:([-+])(\d\d??):?(\d\d)?)?$/i) ?? [];
  return fixed === undefined ? null : (sign === "-" ? -60 : 60) * (60 * hours + Number(minutes));
}

const wallTime = (time, zone) => time + (fixedOffset(zone) ?? fixedOffset(zoneFormat(zone, "longOffset")(time)));

// Each kind of English has short names only for the zones near it, and says "GMT-5" for the others.
function zoneName(time, zone) {
  if (fixedOffset(zone) !== null) return zone;
  const locale = { America: "en-US", Australia: "en-AU" }[zone.split("/")[0]];
  return zoneFormat(zone, "short", locale)(time);
}

// The moments at which the zone's clocks show `wall`: none in a skipped hour, and two in a repeated one.
function momentsAt(wall, zone) {
  const offsets = new Set([wall - 86400, wall + 86400].map((time) => wallTime(time, zone) - time));
  return [...offsets].map((offset) => wall - offset).filter((time) => wallTime(time, zone) === wall).sort((a, b) => a - b);
}

function clockParts(time, zone) {
  const [weekday, day, month, year, clock] = new Date(wallTime(time, zone) * 1000).toUTCString().split(/,? /);
  return { weekday, date: `${Number(day)} ${month}`, month, year, clock: clock.slice(0, 5) };
}

// "26 Oct, 02:00 CEST". The zone's name tells the two halves of a repeated hour apart.
function when(time, zone) {
  const { date, clock } = clockParts(time, zone);
  return `${date}, ${clock} ${zoneName(time, zone)}`;
}

// Ticks stand on round clock times of the chart's zone, whatever the browser's own zone is.
function timeTicks(from, to, least, zone) {
  const step = [300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 2 * 86400, 7 * 86400, 14 * 86400].find((seconds) => seconds >= least);
  const first = wallTime(from, zone) - 3600, last = wallTime(to, zone) + 3600, walls = [];
  if (step) {
    for (let wall = Math.ceil(first / step) * step; wall <= last; wall += step) walls.push(wall);
  } else {
    const months = [1, 2, 3, 6].find((count) => count * 31 * 86400 >= least) ?? 12 * Math.ceil(least / (366 * 86400));
    const year = new Date(first * 1000).getUTCFullYear();
    for (let month = 0; Date.UTC(year, month) / 1000 <= last; month += months) walls.push(Date.UTC(year, month) / 1000);
  }
  const ticks = walls.flatMap((wall) => momentsAt(wall, zone).slice(0, step <= 3600 ? 2 : 1));
  return ticks.filter((time) => time >= from && time <= to).sort((a, b) => a - b);
}

function timeLabels(ticks, zone) {
  const parts = ticks.map((time) => clockParts(time, zone)), daily = parts.every(({ clock }) => clock === "00:00");
  const [upper, lower] = daily ? ["date", "year"] : ["clock", "date"];
  return parts.map((part, i) => (part[lower] === parts[i - 1]?.[lower] ? part[upper] : `${part[upper]}\n${part[lower]}`));
}

const timeAxis = (zone, label) => ({
  axis: {
    label: `${label} (${zone})`,
    splits: (chart, _, from, to) => timeTicks(from, to, (to - from) * 64 * devicePixelRatio / Math.max(chart.bbox.width, 64), zone),
    values: (_, ticks) => timeLabels(ticks, zone),
  },
  series: { label, value: (_, time) => (time == null ? "–" : `${clockParts(time, zone).weekday} ${when(time, zone)}`) },
});

// Charts.

const resizer = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    if (target.chart && contentRect.width) target.chart.setSize({ width: contentRect.width, height: target.chart.height });
  }
});

function dropChart(target) {
  resizer.unobserve(target);
  target.chart?.destroy();
  target.chart = null;
  target.replaceChildren();
}

function noChart(target, why) {
  dropChart(target);
  target.append(el("div", { className: "empty" }, why));
}

// Labelled lines across a chart. A mark with an `until` shades the period between.
const drawMarks = (marks) => (chart) => {
  const { ctx, bbox } = chart, unit = devicePixelRatio, { min, max } = chart.scales.x;
  const place = (time) => chart.valToPos(Math.min(Math.max(time, min), max), "x", true);
  ctx.save();
  Object.assign(ctx, { font: `${12 * unit}px system-ui`, lineWidth: unit, textBaseline: "top" });
  ctx.setLineDash([]);
  marks.filter(({ time, until = time }) => until >= min && time <= max).forEach(({ time, until, label, stroke = "muted" }, i) => {
    const x = place(time), late = x > bbox.left + 0.7 * bbox.width;
    Object.assign(ctx, { strokeStyle: colour(stroke), fillStyle: colour(stroke), textAlign: late ? "right" : "left", globalAlpha: 0.1 });
    if (until) ctx.fillRect(x, bbox.top, place(until) - x, bbox.height);
    ctx.globalAlpha = 1;
    if (!until) ctx.stroke(new Path2D(`M${x} ${bbox.top} v${bbox.height}`));
    ctx.fillText(label, x + (late ? -4 : 4) * unit, bbox.top + 15 * unit * (i % 5));
  });
  ctx.restore();
};

// The arrow keys move the read-out, + and - zoom around it, and 0 shows everything again.
function steer(chart, event, setZoom) {
  const xs = chart.data[0], { min, max } = chart.scales.x, at = chart.cursor.idx;
  const first = xs.findIndex((x) => x >= min), last = xs.findLastIndex((x) => x <= max);
  const index = { ArrowRight: at == null ? first : at + 1, ArrowLeft: at == null ? last : at - 1, Home: first, End: last }[event.key];
  const factor = { "+": 0.5, "=": 0.5, "-": 2, 0: Infinity }[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey || (index === undefined && !factor)) return;
  event.preventDefault();
  if (!factor) return chart.setCursor({ left: Math.max(chart.valToPos(xs[Math.min(Math.max(index, first), last)], "x"), 0), top: 0 });
  const centre = xs[at] ?? (min + max) / 2, half = factor * (max - min) / 2;
  setZoom(2 * half >= xs.at(-1) - xs[0] ? null : [Math.max(centre - half, xs[0]), Math.min(centre + half, xs.at(-1))]);
}

// An axis as wide as its labels: narrow on a phone, and wide enough for a plant in kW.
const fitLabels = (_, labels) => 14 + 7.5 * Math.max(2, ...(labels ?? []).map((label) => String(label).length));

// Hidden series, the cursor and the focus are kept from the chart that `target` held before.
function plot(target, { marks = [], zoom = null, onZoom, scales = {}, ...options }, data, description) {
  const { left = -1, top } = target.chart?.cursor ?? {}, focused = target.contains(document.activeElement);
  const hidden = target.chart?.series.filter((series) => !series.show).map((series) => series.label) ?? [];
  dropChart(target);
  const setZoom = (range) => {
    if (range && data[0].filter((x) => x >= range[0] && x <= range[1]).length < 2) return;
    zoom = range;
    chart.setData(data);
    onZoom?.(range);
  };
  const zoomToSelection = ({ select }) => {
    if (select.width > 5) setZoom([select.left, select.left + select.width].map((position) => chart.posToVal(position, "x")));
    chart.setSelect({ width: 0, height: 0 }, false);
  };
  const whole = scales.x?.range ?? ((_, low, high) => (low < high ? [low, high] : [low - 1, high + 1]));
  const axis = { stroke: colour("muted"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false }, labelFont: "12px system-ui", labelSize: 20 };
  const chart = new uPlot({
    width: target.clientWidth, height: 300, hooks: { draw: [drawMarks(marks)], setSelect: [zoomToSelection] }, ...options,
    legend: { markers: { dash: (chart, index) => (chart.series[index].dash ? "dashed" : "solid") } },
    // By default uPlot reads out a series' nearest value where it has none.
    cursor: { dataIdx: (_, series, index) => index, y: false, drag: { setScale: false }, bind: { dblclick: () => () => setZoom(null) } },
    scales: { ...scales, x: { ...scales.x, range: (...given) => zoom ?? whole(...given) } },
    series: options.series.map((series) => ({ ...series, show: !hidden.includes(series.label) })),
    axes: options.axes.map((own, i) => ({ ...axis, ...(i && { size: fitLabels }), ...own })),
    legend: { markers: { dash: (_, i) => (options.series[i].dash ? "dashed" : "solid"), fill: (_, i) => options.series[i].swatch ?? options.series[i].fill } },
  }, data, target);
  target.chart = chart;
  Object.assign(chart.over, { tabIndex: 0, role: "img", ariaLabel: `${description}. The arrow keys read out values; + and - zoom.`, onkeydown: (event) => steer(chart, event, setZoom) });
  resizer.observe(target);
  if (focused) chart.over.focus({ preventScroll: true });
  if (left >= 0) queueMicrotask(() => target.chart?.setCursor({ left, top }));
}

// Nights have no scores, and a line across them would suggest some.
function withGaps({ x, ...columns }, step) {
  const rows = x.flatMap((value, i) => (step && i && value - x[i - 1] > 1.5 * step ? [-1, i] : [i]));
  return [rows.map((i, at) => (i < 0 ? x[rows[at - 1]] + step : x[i])),
    ...Object.values(columns).map((values) => rows.map((i) => values[i] ?? null))];
}

// lines: [{label, x, y}]. Options: x and y (labels), order (the labels that are models' names), time, zone,
// step, bars, diagonal, ideal (a level), marks, band {label, x, low, high}, right {label, factor}, zoom, onZoom.
function lineChart(target, lines, options) {
  lines = lines.filter((line) => line.x.length);
  if (!lines.length) return noChart(target, "Nothing has been scored yet.");
  const clock = options.time && timeAxis(options.zone ?? "UTC", "Time"), value = (_, v) => figure(v), bands = [];
  const tables = lines.map(({ x, y }) => withGaps({ x, y }, options.step));
  const strokes = lines.map(({ label }, i) => (options.order?.includes(label) ? modelColour(label) : PALETTE[i % PALETTE.length]));
  const series = [clock ? clock.series : { label: options.x, value }, ...lines.map((line, i) => {
    const stroke = strokes[i], alike = strokes.slice(0, i).filter((other) => other === stroke).length;
    const bars = options.bars && { paths: uPlot.paths.bars({ size: [0.8] }), fill: `${stroke}80`, width: 1 };
    return { label: line.label, stroke, width: 2, value, points: { show: !bars && line.x.length < 14 }, ...(alike && { dash: [12 / alike, 4] }), ...bars };
  })];
  const faint = { stroke: colour("muted"), width: 1, points: { show: false }, value };
  if (options.band) {
    const { label, x, high, low } = options.band;
    tables.push(withGaps({ x, high, low }, options.step));
    series.push({ ...faint, label, width: 0.5, value: rangeValue(figure) }, { ...faint, label: `${label}, low`, width: 0.5, class: "unlisted" });
    bands.push({ series: [series.length - 2, series.length - 1], fill: `${colour("muted")}33` });
  }
  if (options.diagonal || options.ideal) {
    const xs = [...new Set([0, ...lines.flatMap((line) => line.x)])].sort((a, b) => a - b);
    tables.push([xs, xs.map((x) => options.ideal ?? x)]);
    series.push({ ...faint, label: "Ideal", dash: [4, 4] });
  }
  const axes = [clock ? clock.axis : { label: options.x }, { label: options.y }];
  if (options.right) {
    axes.push({ side: 1, scale: "y", label: options.right.label, grid: { show: false }, values: (_, ticks) => ticks.map((v) => figure(v * options.right.factor)) });
  }
  const spacing = options.bars ? lines[0].x[1] - lines[0].x[0] : 0;
  const scales = { x: { time: false, ...(spacing && { range: (_, low, high) => [low - spacing, high + spacing] }) } };
  if (options.ideal) scales.y = { range: [0, 100] };
  if (options.bars) scales.y = { range: (_, low, high) => [0, 1.05 * high] };
  const { marks, zoom, onZoom, height = 270 } = options;
  plot(target, { height, marks, zoom, onZoom, scales, axes, series, bands }, uPlot.join(tables), `${options.y} by ${options.x || "time"}`);
}

// The read-out of a band, whose low edge is the series after its high one.
const rangeValue = (format) => (chart, high, index, at) => (high == null ? "–" : `${format(chart.data[index + 1][at])} to ${format(high)}`);

// Values over time, each stamped with the end of its interval.
//   lines: [{label, time, values, stroke, width, dash, shape, right}]. `shape` is "steps" or "dots"; by default a line.
//   bands: [{label, time, low, high, stroke, opacity}].   marks: [{time, until, label, stroke}].
//   step: seconds; a longer pause in a series is drawn as a gap.   top: the least that the axis reaches.
//   y, right: the axes' labels. A line with `right` uses the right axis.   format: a value as the read-out's text.
// A `stroke` is a colour such as "#2f7ed8", or the name of one in style.css, such as "accent".
function timeChart(target, { lines = [], bands = [], zone = "UTC", x = "Interval end", y, right, top = 0, step, format = figure, empty = "Nothing to show.", ...options }) {
  const clock = timeAxis(zone, x), series = [clock.series], tables = [], fills = [];
  for (const { label, time, low, high, stroke = "accent", opacity = 0.2 } of bands.filter((band) => band.time.length)) {
    const fill = colour(stroke) + Math.round(255 * opacity).toString(16).padStart(2, "0"), edge = { stroke: fill, width: 0.5, points: { show: false } };
    tables.push(withGaps({ x: time, high, low }, step));
    series.push({ ...edge, label, swatch: fill, value: rangeValue(format) }, { ...edge, label: `${label}, low`, class: "unlisted" });
    fills.push({ series: [series.length - 2, series.length - 1], fill });
  }
  for (const line of lines.filter(({ time }) => time.length)) {
    const { label, time, values, width = 2, dash, shape } = line, stroke = colour(line.stroke ?? "accent");
    const paths = { steps: uPlot.paths.stepped({ align: -1 }), dots: () => null }[shape];
    // A value between two gaps has no line to stand on, so it gets a dot.
    const alone = (chart, index) => {
      const known = chart.data[index].flatMap((value, at) => (value === undefined ? [] : [[value, at]]));
      return known.filter(([value], i) => value !== null && known[i - 1]?.[0] == null && known[i + 1]?.[0] == null).map(([, at]) => at);
    };
    tables.push(withGaps({ x: time, values }, line.step ?? step));
    series.push({
      label, stroke, width, dash, scale: line.right ? "right" : "y", value: (_, value) => (value == null ? "–" : (line.right ? figure : format)(value)),
      swatch: shape === "dots" ? stroke : undefined,
      points: shape === "dots" ? { show: true, size: time.length > 24 ? 4 : 7, fill: stroke } : { show: false, filter: alone, size: 5, fill: stroke }, ...(paths && { paths }),
    });
  }
  if (!tables.length) return noChart(target, empty);
  plot(target, {
    ...options, series, bands: fills,
    scales: { x: { time: false }, y: { range: (_, low, high) => [1.03 * Math.min(low ?? 0, 0), 1.03 * Math.max(high ?? 0, top) || 1] } },
    axes: [clock.axis, { label: y }, ...(right ? [{ label: right, side: 1, scale: "right", grid: { show: false } }] : [])],
  }, uPlot.join(tables), `${y} over time`);
}

// forecast: {time, mean, quantiles}; readings: {time, power}; lines: as for timeChart.
function fanChart(target, { time, mean, quantiles }, readings, site, zone = "UTC", { lines = [], ...options } = {}) {
  const bands = [
    { label: "5–95%", time, low: quantiles.q05, high: quantiles.q95, opacity: 0.15 },
    { label: "25–75%", time, low: quantiles.q25, high: quantiles.q75, opacity: 0.3 },
  ].filter(({ low, high }) => low && high);
  const measured = readings ? [{ label: "Measured", time: readings.time, values: readings.power, stroke: "ink", width: 1.5 }] : [];
  timeChart(target, { ...options, zone, bands, lines: [{ label: "Mean", time, values: mean }, ...measured, ...lines], y: `Power (${site.unit})`, top: site.capacity });
}
