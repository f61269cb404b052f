// What comes in: each feed, each site's meter and weather, what was refused, and at first what to do.
import { Card, Tile, Tiles } from "../components/layout.js";
import { Pager, Search, StateName, StateTiles, getPage, prose, sortable, useSettled } from "../components/lists.js";
import { Refusals } from "../components/refusals.js";
import { Table } from "../components/table.js";
import { get } from "../core/api.js";
import { addStyles, html } from "../core/html.js";
import { useLive } from "../core/live.js";
import { zoneOf } from "../core/preferences.js";
import { linkTo } from "../core/router.js";
import { age, moment } from "../core/time.js";
import { exact, fixed, withLinks } from "../core/words.js";

addStyles(import.meta.resolve("./data.css"));

const SITES_SHOWN = 50, REFUSALS_SHOWN = 20;
const KINDS = { weather: "Weather", readings: "Readings", vendor: "Vendor's forecasts", prices: "Prices", trades: "Trades" };
const NOTES = { urgent: "Sites cut off", check: "Late, doubtful or refused", waiting: "Something has yet to come", well: "All comes in" };
const RESETS = { after: null, refusals_after: null };

const problems = (texts, zone) => html`<ul class="lines">${texts.map((text) => html`<li>${prose(text, zone)}</li>`)}</ul>`;

function FirstSteps({ feeds, me }) {
  const of = (kind) => feeds.filter((feed) => feed.kind === kind), has = (kind) => of(kind).some((feed) => feed.newest);
  if (has("readings") && (has("weather") || !of("weather").length)) return null;
  const token = me.name ? ' -H "Authorization: Bearer $SUNVANE_TOKEN"' : "";
  const send = (file, route) => html`<pre>curl${token} --data-binary @${file} ${new URL(`api/v1/${route}`, location.href).href}</pre>`;
  const automatic = (kind) => of(kind).filter((feed) => feed.automatic).map((feed) => feed.name).join(", ");
  const step = (kind, title, ...how) => html`<li><b>${title}</b> ${has(kind) ? html`<span class="state good">Done</span>` : how}</li>`;
  return html`<${Card} id="first-steps" title="What to do next"><ol>
    ${step("weather", "Bring in a weather run.",
      !of("weather").length ? prose("No source is configured. Add an `[nwp.NAME]` table to `sunvane.toml`; with a `provider`, Sunvane fetches it itself.")
        : automatic("weather") ? `Sunvane is looking for one (${automatic("weather")}). If none comes, the feed below says why.`
        : [prose("Give its `[nwp.NAME]` table a `provider` or a folder to `watch`, or send a file:"), send("nwp.csv", "nwp")])}
    ${step("readings", "Bring in readings.", automatic("readings") ? `Sunvane is looking for them (${automatic("readings")}). If none comes, the feed below says why.`
      : [prose("Give a `[meter.NAME]` table a folder to `watch` or an `mqtt` topic, or send a file with the columns `site`, `interval_end` and `power`:"), send("readings.csv", "readings")])}
    <li><b>Add history, if you have it.</b> ${prose("List past readings and runs under `[history]`, and the models train on them at once. `sunvane read` shows how a file is understood.")}</li>
  </ol><p class="muted">The first forecast follows the first weather run. Whatever is refused appears at the foot of this page.</p><//>`;
}

const Feeds = ({ feeds }) => html`<${Card} title="Feeds">
  <${Table} id="feeds" label="Feeds" rows=${feeds} rowKey=${(feed) => `${feed.kind}/${feed.name}`} empty="None is configured." columns=${[
    { head: "Feed", cell: (feed) => html`<b>${feed.name}</b><small>${KINDS[feed.kind]}</small>` },
    { head: "State", cell: (feed) => html`<${StateName} state=${feed.state} />` },
    { head: "Problems", wrap: true, cell: (feed) => problems(feed.problems, zoneOf(feed)) },
    { head: "Comes by", cell: (feed) => html`${feed.via}${feed.polled_at && html`<small>polled ${moment(feed.polled_at, zoneOf(feed))}</small>`}` },
    { head: "Newest", cell: (feed) => moment(feed.newest, zoneOf(feed)) },
    { head: "Sites served", number: true, cell: (feed) => (feed.sites ? `${fixed(feed.sites - feed.lacking, 0)} of ${fixed(feed.sites, 0)}` : "–") },
  ]} />
<//>`;

function SiteInputs({ sites, sort }) {
  const head = (label, first) => sortable(label, first, sort);
  const dated = (site, time) => html`${age(site, time)}${time && html`<small>${moment(time, zoneOf(site))}</small>`}`;
  return html`<${Card} title="Meters and weather, by site">
    <${Table} id="meters" label="Meters and weather" rows=${sites.items} rowKey=${(site) => site.site} empty="No site matches." columns=${[
      { head: head("Site", "name"), cell: (site) => html`<a href=${linkTo("status", site.site)}>${site.name}</a><small>${site.meters.slice(0, 3).join(", ")}</small>` },
      { head: head("State", "state"), cell: (site) => html`<${StateName} state=${site.state} />` },
      { head: "Problems", wrap: true, cell: (site) => problems(site.problems, zoneOf(site)) },
      { head: head("Meter age", "-reading_age"), number: true, cell: (site) => dated(site, site.last_reading) },
      { head: "Last reading", number: true, cell: (site) => html`${site.power == null ? "–" : `${exact(site.power)} ${site.unit}`}<small>${site.flags.join(", ")}</small>` },
      { head: head("Weather age", "-weather_age"), number: true, cell: (site) => dated(site, site.weather_run) },
      { head: head("Refused", "-refused"), number: true, cell: (site) => fixed(site.refused, 0) },
    ]} />
    <${Pager} what="sites" name="after" page=${sites} size=${SITES_SHOWN} />
  <//>`;
}

export default function Data({ params, me }) {
  const { state, sort } = params, search = useSettled(params.search);
  const { data: feeds } = useLive(async () => (await get("inputs/feeds")).items, []);
  const { data: sites } = useLive(() => getPage("inputs/sites", { search, state, sort }, params.after, SITES_SHOWN), [search, state, sort, params.after]);
  const { data: refusals } = useLive(() => getPage("inputs/refusals", { search }, params.refusals_after, REFUSALS_SHOWN), [search, params.refusals_after]);
  const credits = [...new Set(feeds?.map((feed) => feed.attribution).filter(Boolean))];
  return html`<div class="controls" role="search"><h1>Data</h1><span class="spacer" /><${Search} label="Find a site or a reason" value=${params.search} resets=${RESETS} /></div>
    ${feeds && html`<${FirstSteps} feeds=${feeds} me=${me} />`}
    ${sites && refusals && html`<${Tiles} id="totals">
      <${StateTiles} counts=${sites.states} notes=${NOTES} chosen=${state} resets=${RESETS} />
      <${Tile} label="Refused" value=${fixed(refusals.total, 0)} note="messages in all" />
    <//>`}
    ${feeds && html`<${Feeds} feeds=${feeds} />`}
    ${sites && html`<${SiteInputs} sites=${sites} sort=${sort} />`}
    ${refusals && html`<${Card} title="Refused lately" controls=${html`<span class="muted">${prose("The last twenty of each site. `sunvane topics tail CONFIG rejected` has each in full.")}</span>`}>
      <${Refusals} rows=${refusals.items} named />
      <${Pager} what="refusals" name="refusals_after" page=${refusals} size=${REFUSALS_SHOWN} />
    <//>`}
    ${credits.length > 0 && html`<p class="muted credits">${withLinks(credits.join(" "))}</p>`}`;
}
