// The coming warnings, outages and set points. Where they fill more than a page, a row for each kind
// first shows how many sites it touches, hour by hour.
import { Card } from "../components/layout.js";
import { Pager } from "../components/lists.js";
import { Table } from "../components/table.js";
import { html } from "../core/html.js";
import { zoneOf } from "../core/preferences.js";
import { linkTo, setParams } from "../core/router.js";
import { HOUR, addDays, dayName, dayOf, dayStart, moment, seconds } from "../core/time.js";
import { exact, fixed, number, percent, signed } from "../core/words.js";

export const EVENTS_SHOWN = 8;
const HOURS = 73; // from the start of the hour now running
const KINDS = { storm: "Storm", icing: "Icing", snow: "Snow", "ramp-up": "Ramp up", "ramp-down": "Ramp down", outage: "Outage", "set-point": "Set point" };

function size({ kind, power, unit }) {
  if (kind === "outage") return `${exact(power)} ${unit} in service`;
  return kind === "set-point" ? `at most ${exact(power)} ${unit}` : `${signed(power, number)} ${unit}`;
}

export function Timeline({ timeline, chosen }) {
  const start = seconds(timeline.start), zone = zoneOf(timeline);
  const share = (time) => Math.min(Math.max((seconds(time) - start) / (HOURS * HOUR), 0), 1), at = (time) => `${100 * share(time)}%`;
  const days = start ? [1, 2, 3, 4].map((n) => addDays(dayOf(start, zone), n)).filter((day) => share(dayStart(day, zone)) < 1) : [];
  const bar = (from, to, opacity) => html`<i style=${{ left: at(from), width: `${100 * (share(to) - share(from))}%`, opacity }} />`;
  const track = (kind, bars) => html`<div class="track ${kind}" aria-hidden="true">${days.map((day) => html`<b style=${{ left: at(dayStart(day, zone)) }} />`)}${bars}</div>`;
  const axis = html`<div class="track axis">${days.map((day) =>
    html`<b style=${{ left: at(dayStart(day, zone)) }}>${share(dayStart(day, zone)) < 0.84 && dayName(day).split(" ").slice(0, 2).join(" ")}</b>`)}</div>`;

  function laneRow({ kind, sites, by_hour: counts }) {
    const most = Math.max(...counts), hour = (n) => start + n * HOUR, pressed = kind === chosen;
    return {
      key: kind, lane: true, chance: "",
      name: html`<button class="small" aria-pressed=${pressed} onClick=${() => setParams({ event: !pressed && kind, events_after: null })}>${KINDS[kind]}</button><span class="muted">${fixed(sites, 0)} affected</span>`,
      track: track(kind, counts.map((n, i) => n > 0 && bar(hour(i), hour(i + 1), 0.15 + (0.85 * n) / most))),
      start: most ? moment(hour(counts.findIndex(Boolean)), zone) : "–", end: most ? moment(hour(counts.findLastIndex(Boolean) + 1), zone) : "–",
      size: sites > 1 && `up to ${fixed(most, 0)} at once`,
    };
  }

  const eventRow = (event) => ({
    key: `${event.site}/${event.kind}/${event.start}`,
    name: html`${KINDS[event.kind]} at <a href=${linkTo(event.probability == null ? "status" : "forecast", event.site)}>${event.name}</a>`,
    track: track(event.kind, bar(event.start, event.end, 0.35 + 0.65 * (event.probability ?? 1))),
    start: moment(event.start, zoneOf(event)), end: moment(event.end, zoneOf(event)), size: size(event),
    chance: event.probability == null ? "announced" : `${percent(event.probability, 0)}${event.validated ? "" : ", unvalidated"}`,
  });

  const lanes = chosen || timeline.matches > EVENTS_SHOWN ? timeline.lanes.map(laneRow) : [];
  const controls = html`<span class="muted">Days in ${zone}</span>
    ${chosen && html`<button class="small" onClick=${() => setParams({ event: null, events_after: null })}>Show every kind</button>`}`;
  return html`<${Card} title="Next 72 hours" controls=${controls}>
    <${Table} id="timeline" label="Warnings and outages of the next 72 hours" rows=${[...lanes, ...timeline.items.map(eventRow)]} rowKey=${(row) => row.key}
      rowClass=${(row) => row.lane && "lane"} empty="No warning, outage or set point." columns=${[
      { head: "What", cell: (row) => row.name },
      { head: axis, cell: (row) => row.track },
      { head: "From", cell: (row) => row.start },
      { head: "To", cell: (row) => row.end },
      { head: "Chance", number: true, cell: (row) => row.chance },
      { head: "Size", number: true, cell: (row) => row.size },
    ]} />
    <${Pager} what="warnings" name="events_after" page=${timeline} size=${EVENTS_SHOWN} />
  <//>`;
}
