// The control room: the fleet's totals, map, alerts, next 72 hours and sites, all under one filter.
import { Findings } from "../components/findings.js";
import { Select } from "../components/form.js";
import { Card, Tile, Tiles } from "../components/layout.js";
import { Pager, Search, StateName, StateTiles, getPage, sortable, useSettled } from "../components/lists.js";
import { DeclareOutage } from "../components/outages.js";
import { Table } from "../components/table.js";
import { get } from "../core/api.js";
import { addStyles, html, useState } from "../core/html.js";
import { useLive } from "../core/live.js";
import { zoneOf } from "../core/preferences.js";
import { linkTo, setParams } from "../core/router.js";
import { addDays, age, dayName, dayOf, moment } from "../core/time.js";
import { MEGAWATTS, count, fixed, number, percent, withLinks } from "../core/words.js";
import { FleetMap } from "../map/map.js";
import { EVENTS_SHOWN, Timeline } from "./timeline.js";

addStyles(import.meta.resolve("./fleet.css"));

const SITES_SHOWN = 50, ALERTS_SHOWN = 4, REASONS_SHOWN = 3;
const KINDS = [["", "All"], ["wind", "Wind"], ["solar", "Solar"], ["portfolio", "Portfolios"]];
const NOTES = { urgent: "Act now", check: "Look when you can", limited: "Outage or set point", well: "Nothing to do" };
const RESETS = { after: null, alerts_after: null, events_after: null, map: null };
const filter = (changes) => setParams({ ...changes, ...RESETS });

function Filters({ params: { search, kind = "", portfolio, placed, state }, clock }) {
  const chip = (name, text) => html`<button class="small" aria-label="Remove the filter: ${text}" onClick=${() => filter({ [name]: null })}>${text} ×</button>`;
  return html`<div class="controls" role="search">
    <h1>Control room</h1><span id="fleet-clock" class="muted">${clock}</span><span class="spacer" />
    ${portfolio && chip("portfolio", `Portfolio ${portfolio}`)}${placed && chip("placed", `With${placed === "false" ? "out" : ""} coordinates`)}
    ${state && chip("state", `Only ${state}`)}
    <${Search} label="Find a site or a reason" value=${search} resets=${RESETS} />
    <${Select} label="Kind" value=${kind} options=${KINDS} onChange=${(chosen) => filter({ kind: chosen })} />
  </div>`;
}

function Totals({ totals, state }) {
  function amount(megawatts, per = "") {
    const unit = megawatts >= 10000 ? "GW" : totals.capacity_mw < 1 ? "kW" : "MW";
    return megawatts == null || !totals.sites ? "–" : `${number(megawatts / MEGAWATTS[unit])} ${unit}${per}`;
  }
  const partial = totals.next_day_sites < totals.sites;
  return html`<${Tiles} id="totals">
    <${StateTiles} counts=${totals.states} notes=${NOTES} chosen=${state} resets=${RESETS} />
    <${Tile} label="Available now" value=${amount(totals.available_mw)} note="of ${amount(totals.capacity_mw)}" />
    <${Tile} label="Next local day" value=${amount(totals.next_day_mwh, "h")} tone=${partial ? "warn" : undefined}
      note="from ${partial ? `${fixed(totals.next_day_sites, 0)} of ` : ""}${count(totals.sites, "site")}" />
  <//>`;
}

function Alerts({ alerts, me, troubled }) {
  const findings = alerts.items.map((item) => {
    const { acknowledged_by: who, acknowledged_at: time, note, changed_since } = item;
    return {
      ...item, zone: zoneOf(item), label: `${item.site_name || "The fleet"}, ${item.title}`,
      where: item.site ? html`<a href=${linkTo("status", item.site)}>${item.site_name}</a>: ` : "The fleet: ",
      alert: { ...item, acknowledged: who && { who, time, note, changed_since } },
    };
  });
  const open = alerts.matches > 0 && html`<span id="unacknowledged" class="muted">${fixed(alerts.unacknowledged, 0)} of ${fixed(alerts.matches, 0)} not acknowledged</span>`;
  return html`<${Card} title="Alerts" controls=${open}>
    <${Findings} id="alerts" findings=${findings} me=${me} empty="No alert is raised.${troubled ? " The list of sites says what else needs attention." : ""}" />
    <${Pager} what="alerts" name="alerts_after" page=${alerts} size=${ALERTS_SHOWN} />
  <//>`;
}

function Places({ places, at }) {
  const { unplaced } = places;
  const note = unplaced > 0 && html`<button id="unplaced" class="small" onClick=${() => filter({ placed: "false" })}>${count(unplaced, "site")} without coordinates</button>`;
  return html`<${Card} id="places" title="Map" controls=${note}>
    ${places.id.length ? html`<${FleetMap} places=${places} at=${at} />`
      : html`<p class="empty">${unplaced ? html`To put a site on the map, give it a <code>latitude</code> and a <code>longitude</code>.` : "No site to show."}</p>`}
  <//>`;
}

// A forecast that is overdue has another next day, so that one is named.
function nextDay(site) {
  if (site.next_day_energy == null) return "–";
  const other = site.next_day !== addDays(dayOf(site.as_of, site.timezone), 1);
  return html`${number(site.next_day_energy)} ${site.unit}h${other && html`<small>${dayName(site.next_day)}</small>`}`;
}

const reasons = (site) => html`<ul class="lines">
  ${site.reasons.slice(0, REASONS_SHOWN).map((reason) => html`<li>${reason}</li>`)}
  ${site.reasons.length > REASONS_SHOWN && html`<li><a href=${linkTo("status", site.id)}>${site.reasons.length - REASONS_SHOWN} more</a></li>`}
</ul>`;

function Sites({ fleet, sort, me }) {
  const [declaring, declare] = useState(null), head = (label, first) => sortable(label, first, sort);
  const kind = (site) => (site.members.length ? html`<a href=${linkTo("", null, { portfolio: site.id })}>portfolio of ${site.members.length}</a>` : site.kind);
  return html`<${Card} title="Sites" controls=${html`<span id="matches" class="muted">${count(fleet.totals.sites, "site")} and ${count(fleet.totals.portfolios, "portfolio")}</span>`}>
    <${Table} id="sites" label="Sites and portfolios" rows=${fleet.items} rowKey=${(site) => site.id} empty="No site matches." columns=${[
      { head: head("Site", "name"), cell: (site) => html`<a href=${linkTo("forecast", site.id)}>${site.name}</a><small>${kind(site)}</small>` },
      { head: head("State", "state"), cell: (site) => html`<a href=${linkTo("status", site.id)} aria-label="${site.state}: status of ${site.name}"><${StateName} state=${site.state} /></a>` },
      { head: "Why", wrap: true, cell: reasons },
      { head: head("Capacity", "-capacity"), number: true, cell: (site) => `${number(site.capacity)} ${site.unit}` },
      { head: head("Next day", "-next_day_energy"), number: true, cell: nextDay },
      { head: head("Weather age", "-weather_age"), number: true, cell: (site) => age(site, site.weather_run) },
      { head: head("Meter age", "-reading_age"), number: true, cell: (site) => age(site, site.last_reading) },
      { head: head("CRPS, 7 days", "-ncrps"), number: true, cell: (site) => percent(site.ncrps) },
      me.write && { head: "Outage", cell: (site) => !site.members.length && html`<button class="small" aria-label="Declare an outage at ${site.name}" onClick=${() => declare(site)}>Declare</button>` },
    ]} />
    <${Pager} what="sites" name="after" page=${fleet} size=${SITES_SHOWN} />
    ${declaring && html`<${DeclareOutage} site=${declaring} zone=${zoneOf(declaring)} onClose=${() => declare(null)} />`}
  <//>`;
}

export default function Fleet({ params, me }) {
  const { state, kind, portfolio, placed, sort, event } = params, query = { search: useSettled(params.search), state, kind, portfolio, placed };
  const { data: fleet } = useLive(() => getPage("fleet", { ...query, sort }, params.after, SITES_SHOWN), [query, sort, params.after]);
  const { data: places } = useLive(() => get("fleet/places", query), [query]);
  const { data: alerts } = useLive(() => getPage("fleet/alerts", query, params.alerts_after, ALERTS_SHOWN), [query, params.alerts_after]);
  const { data: timeline } = useLive(() => getPage("fleet/timeline", { ...query, event }, params.events_after, EVENTS_SHOWN), [query, event, params.events_after]);
  const credits = [...new Set(fleet?.items.flatMap((site) => site.attribution))];
  const isEmpty = fleet?.items.length > 0 && fleet.items.every((site) => !site.last_reading && !site.weather_run);
  return html`<${Filters} params=${params} clock=${timeline?.as_of && moment(timeline.as_of, zoneOf(timeline))} />
    ${isEmpty && html`<p class="notice warn">No reading or weather has come for these sites. <a href=${linkTo("data")}>See what to do next</a>.</p>`}
    ${fleet && html`<${Totals} totals=${fleet.totals} state=${state} />`}
    <div class="overview">${alerts && html`<${Alerts} alerts=${alerts} me=${me} troubled=${fleet?.items.some((site) => site.urgency)} />`}${places && html`<${Places} places=${places} at=${params.map} />`}</div>
    ${fleet && html`<${Sites} fleet=${fleet} sort=${sort} me=${me} />`}
    ${timeline && html`<${Timeline} timeline=${timeline} chosen=${event} />`}
    ${credits.length > 0 && html`<p class="muted credits">${withLinks(credits.join(" "))}</p>`}`;
}
