// The tiles above the chart, and the warnings below it. `now` is the site's clock, or the time of "As of".
import { Card, Tile, Tiles } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { html } from "../../core/html.js";
import { age, dayName, interval, iso, moment, seconds } from "../../core/time.js";
import { number, percent, power, signed } from "../../core/words.js";
import { rangeOf } from "./power.js";

const NO_DATA = "No data to forecast from";
const WARNINGS = { storm: "Storm shutdown", icing: "Icing", snow: "Snow cover" };
const lines = (...notes) => notes.filter(Boolean).map((note) => html`<span>${note}</span>`);

function StepTile({ site, zone, now, forecast, series: { step, range, lines: [{ time, values }] } }) {
  const at = time.findIndex((end) => end > now);
  if (at < 0) return html`<${Tile} label="This step" value="–" note="This forecast ended ${moment(time.at(-1), zone)}" />`;
  // A forecast issued within a step may begin with the next one.
  const label = time[at] - step <= now ? "This step" : "Next step";
  if (forecast.guessed?.[at]) return html`<${Tile} label=${label} value="–" note=${NO_DATA} />`;
  return html`<${Tile} label=${label} value="${power(values[at], site)} ${site.unit}" note=${lines(
    range && `${range.label}: ${power(range.low[at], site)} to ${power(range.high[at], site)}`,
    interval(time[at], step, zone),
    values[at] !== forecast.mean[at] && `${power(forecast.mean[at], site)} ${site.unit} without limits`,
  )} />`;
}

function DayTile({ site, zone, timezone, day: { day, hours, mean, quantiles, guessed, fallback_share }, ranged }) {
  const label = dayName(day) + (zone === timezone ? "" : `, ${timezone}`), range = ranged && rangeOf(quantiles);
  if (guessed) return html`<${Tile} label=${label} value="–" note=${NO_DATA} />`;
  return html`<${Tile} label=${label} value="${number(mean)} ${site.unit}h" note=${lines(
    range && `${range.label}: ${number(range.low)} to ${number(range.high)}`,
    hours !== 24 && `${hours} hours`,
    fallback_share && `${Math.ceil(100 * fallback_share)}% on a fallback`,
  )} />`;
}

export function Summary(view) {
  const { site, zone, now, asOf, forecast, energy, readings, series } = view, clock = { as_of: iso(now) };
  const last = readings.findLast((reading) => reading.power !== null && seconds(reading.interval_end) <= now);
  return html`<${Tiles} id="energy">
    <${StepTile} ...${view} />
    ${energy.days.map((day) => html`<${DayTile} site=${site} zone=${zone} timezone=${energy.timezone} day=${day} ranged=${Boolean(series.range)} />`)}
    <${Tile} label="Last reading" value=${last ? `${power(last.power, site)} ${site.unit}` : "–"} note=${last
      ? lines(interval(last.interval_end, series.step, zone), now - seconds(last.interval_end) > series.step && `${age(clock, last.interval_end)} ago`, last.flags.length && `Flagged: ${last.flags.join(", ")}`)
      : asOf || !site.last_reading ? "None" : `None with a value lately. The meter was heard ${age(clock, site.last_reading)} ago`} />
    <${Tile} label="Weather age" value=${forecast.weather_run ? age(clock, forecast.weather_run) : "–"}
      note=${forecast.weather_run ? lines(`${forecast.weather_source} run of`, moment(forecast.weather_run, zone)) : "This forecast has no weather run"} />
  <//>`;
}

export function Warnings({ site, zone, now, warnings }) {
  const coming = warnings.filter(({ end }) => seconds(end) > now);
  return coming.length > 0 && html`<${Card} id="warnings" title="Warnings"><${Table} label="Warnings" rows=${coming} columns=${[
    { head: "Warning", cell: ({ name, size, validated }) => `${name === "ramp" ? `Ramp ${size > 0 ? "up" : "down"}` : WARNINGS[name] ?? name}${validated ? "" : " (not validated)"}` },
    { head: "Probability", number: true, cell: ({ probability }) => percent(probability, 0) },
    { head: `Size (${site.unit})`, number: true, cell: ({ size }) => signed(size * site.capacity, (value) => power(value, site)) },
    { head: "From", cell: ({ start }) => moment(start, zone) },
    { head: "To", cell: ({ end }) => moment(end, zone) },
  ]} /><//>`;
}
