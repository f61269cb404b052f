// The chart and the table of power. Both are drawn from one list of series, so they cannot disagree.
import { TimeChart } from "../../components/chart.js";
import { Downloads, Select } from "../../components/form.js";
import { Card } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { sitePath } from "../../core/api.js";
import { html } from "../../core/html.js";
import { setParams } from "../../core/router.js";
import { addDays, dayName, dayOf, dayStart, duration, interval, iso, moment, seconds } from "../../core/time.js";
import { count, power } from "../../core/words.js";

// 10–90%, or where those quantiles are not published, the nearest pair that is. Null for a point forecast.
export function rangeOf(quantiles) {
  const name = (level) => `q${String(level).padStart(2, "0")}`;
  const levels = Object.keys(quantiles).map((key) => Number(key.slice(1))).filter((level) => level < 50 && name(100 - level) in quantiles);
  const [level] = levels.sort((a, b) => Math.abs(a - 10) - Math.abs(b - 10));
  return level ? { level, label: `${level}–${100 - level}%`, low: quantiles[name(level)], high: quantiles[name(100 - level)] } : null;
}

export function seriesOf({ forecast, readings, compared, compare, change }, withEarlier) {
  const time = forecast.valid_time.map(seconds), step = forecast.step_seconds;
  const range = rangeOf(forecast.delivered_quantiles ?? forecast.quantiles);
  const limited = forecast.mean.some((mean, i) => mean !== forecast.delivered_mean[i]);
  const otherStep = compared && compared.step_seconds !== step ? `, ${duration(compared.step_seconds)} means` : "";
  const lines = [
    { label: "Delivered", time, values: forecast.delivered_mean, stroke: "accent", width: 2.5 },
    { label: "Measured", time: readings.map((reading) => seconds(reading.interval_end)), values: readings.map((reading) => reading.power), stroke: "ink", width: 1.5 },
    limited && { label: "Available", time, values: forecast.mean, stroke: "accent", width: 1.25, dash: [2, 3] },
    compared && {
      label: compare + otherStep, time: compared.valid_time.map(seconds), values: compared.delivered_mean, step: compared.step_seconds,
      stroke: modelColour(compare), dash: [9, 3],
    },
    change && withEarlier && { label: "Previous run", time: change.valid_time.map(seconds), values: change.before, stroke: "muted", width: 1.25, dash: [5, 4] },
  ];
  return { step, range: range && { ...range, time }, lines: lines.filter(Boolean) };
}

const distinct = (values) => [...new Set(values)].join(", ");

function about({ forecast, compare, compared, readings, zone, asOf }) {
  const fallbacks = forecast.fallback.filter(Boolean), flagged = readings.filter(({ flags }) => flags.length), { restriction } = forecast;
  return [
    `${forecast.model} ${forecast.model_version?.slice(0, 8) ?? ""}`.trim(),
    `issued ${moment(forecast.issue_time, zone)}`,
    forecast.weather_run && `${forecast.weather_source} run of ${moment(forecast.weather_run, zone)}`,
    compare && (compared ? `${compare} issued ${moment(compared.issue_time, zone)}` : `${compare} has no forecast to compare`),
    restriction && `allows for an unannounced ${restriction.kind.replace("-", " ")} since ${moment(restriction.start, zone)}`,
    fallbacks.length && `${count(fallbacks.length, "step")} on a fallback: ${distinct(fallbacks)}`,
    flagged.length && `${count(flagged.length, "reading")} flagged: ${distinct(flagged.flatMap(({ flags }) => flags))}`,
    asOf && "readings are as they are known now",
  ].filter(Boolean).join(" · ");
}

// For those who cannot drag across the chart, as on a phone.
function ZoomToDay({ series, zone, zoom = "" }) {
  const times = series.lines.flatMap(({ time }) => time), last = dayOf(Math.max(...times) - 1, zone), options = [["", "All days"]];
  for (let day = dayOf(Math.min(...times), zone); day <= last; day = addDays(day, 1)) {
    options.push([[day, addDays(day, 1)].map((each) => iso(dayStart(each, zone))).join("_"), dayName(day)]);
  }
  if (!options.some(([range]) => range === zoom)) options.push([zoom, "Zoomed"]);
  return html`<${Select} label="Show" value=${zoom} options=${options} onChange=${(range) => setParams({ zoom: range }, { replace: true })} />`;
}

export function PowerChart({ children, ...view }) {
  const { site, zone, now, asOf, forecast, readings, series: { step, range, lines }, pinned } = view;
  const flagged = readings.filter(({ flags }) => flags.length), onFallback = (values) => values.filter((_, i) => forecast.fallback[i]);
  const dots = [
    { label: "Flagged", time: flagged.map((reading) => seconds(reading.interval_end)), values: flagged.map((reading) => reading.power), stroke: "bad" },
    { label: "Fallback", time: onFallback(lines[0].time), values: onFallback(lines[0].values), stroke: "warn" },
  ].map((series) => ({ ...series, shape: "dots" }));
  return html`<${Card} title="Power" controls=${html`<${ZoomToDay} ...${view} />
      <${Downloads} what="the forecast" path="${sitePath(site.id)}/forecast" query=${pinned} />`}>
    <${TimeChart} id="fan" param="zoom" zone=${zone} y="Power (${site.unit})" top=${site.capacity} step=${step} height=${360}
      format=${(value) => power(value, site)} bands=${range ? [range] : []} lines=${[...lines, ...dots]}
      marks=${[{ time: now - now % 60, label: asOf ? "As of" : "Now" }]} />
    <p id="about" class="muted">${about(view)}</p>
    ${children}
  <//>`;
}

function notesByEnd({ forecast, readings }) {
  const notes = new Map(readings.map(({ interval_end, flags }) => [seconds(interval_end), flags.map((flag) => `reading: ${flag}`)]));
  forecast.valid_time.map(seconds).forEach((end, i) => {
    const own = [forecast.guessed?.[i] && "only a guess", forecast.delivered_mean[i] !== forecast.mean[i] && "limited", forecast.fallback[i]];
    notes.set(end, [...own.filter(Boolean), ...notes.get(end) ?? []]);
  });
  return notes;
}

export function PowerTable(view) {
  const { site, zone, now, series: { step, range, lines }, compare, compared, readings, period } = view, path = sitePath(site.id);
  const column = (head, time, values) => {
    const byEnd = new Map(time.map((end, i) => [end, values[i]]));
    return { head, number: true, cell: (end) => power(byEnd.get(end), site) };
  };
  const [delivered, ...others] = lines.map(({ label, time, values }) => column(label, time, values)), notes = notesByEnd(view);
  const ends = [...new Set(lines.flatMap(({ time }) => time))].sort((a, b) => a - b);
  return html`<${Card} title="Step by step, in ${site.unit}" controls=${html`<span class="spacer" />
      ${readings.length > 0 && html`<${Downloads} label="Readings" what="the readings" path="${path}/readings" query=${{ from: period.from, to: readings.at(-1).interval_end }} />`}
      ${compared && html`<${Downloads} label=${compare} what="the compared forecast" path="${path}/forecast" query=${{ model: compare, as_of: compared.issue_time }} />`}`}>
    <${Table} id="steps" key=${view.asOf} label="Power, step by step" rows=${ends} rowKey=${(end) => end}
      rowClass=${(end) => (end <= now ? "past" : end - step <= now ? "current" : undefined)} columns=${[
        { head: "Interval", cell: (end) => interval(end, step, zone) },
        delivered,
        range && column(`${range.level}%`, range.time, range.low), range && column(`${100 - range.level}%`, range.time, range.high),
        ...others,
        [...notes.values()].some((note) => note.length) && { head: "Note", cell: (end) => notes.get(end)?.join(", ") },
      ]} />
  <//>`;
}
