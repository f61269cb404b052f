// The Desk: a site's position, bids, overrides and money; or, without a site, the list of desks.
// In the address: day (default: today and tomorrow), position and revision (earlier revisions of the
// day's position and bid), by (money by day or month) and zoom.
import { Field, Select } from "../components/form.js";
import { Card } from "../components/layout.js";
import { Table } from "../components/table.js";
import { get, orNull, sitePath } from "../core/api.js";
import { addStyles, html, useLayoutEffect } from "../core/html.js";
import { useLive } from "../core/live.js";
import { zoneOf } from "../core/preferences.js";
import { goTo, linkTo, setParams } from "../core/router.js";
import { addDays, dayName, dayOf, duration, moment, seconds } from "../core/time.js";
import { Bid } from "./desk/bid.js";
import { Money } from "./desk/money.js";
import { Overrides } from "./desk/overrides.js";
import { PositionChart, PositionTable, stepsOf } from "./desk/position.js";
import { Summary } from "./desk/summary.js";

addStyles(import.meta.resolve("./desk/desk.css"));

const isDay = (text) => /^(19[7-9]|2[01]\d)\d-\d\d-\d\d$/.test(text ?? "") && !Number.isNaN(seconds(text));
const wholeNumber = (text) => (/^\d{1,6}$/.test(text ?? "") ? Number(text) : null);

function DeskList({ params }) {
  const { data } = useLive(() => get("desks", { after: params.after }), [params.after]);
  const only = data?.items.length === 1 && !params.after && data.items[0].site;
  useLayoutEffect(() => { if (only) goTo(linkTo("desk", only), { replace: true }); }, [only]);
  const started = (desk) => seconds(desk.now) > 0;
  return html`<h1>Desk</h1>
    ${data && html`<${Card} title="Sites in a market">
      <${Table} label="Sites in a market" rows=${data.items} empty="No site is in a market. Add a [market] table to the configuration." columns=${[
        { head: "Site", cell: (desk) => html`<a href=${linkTo("desk", desk.site)}>${desk.name}</a>` },
        { head: "Market", cell: (desk) => desk.market },
        { head: "Step", cell: (desk) => duration(desk.step_seconds) },
        { head: "Next gate", cell: (desk) => moment(started(desk) ? desk.next_gate : null, zoneOf(desk)) },
      ]} />
      ${data.next && html`<a href=${linkTo("desk", null, { after: data.next })}>More sites</a>`}
    <//>`}`;
}

async function loadDesk(site, day, revision) {
  const path = sitePath(site.id), desk = await get(`${path}/desk`), today = dayOf(desk.now, desk.timezone);
  if (!seconds(desk.now)) return { desk, current: [], days: [] };
  const position = (day, revision) => orNull(get(`${path}/position`, { day, revision }));
  const withPrices = async (day, revision) => {
    const [last, prices] = await Promise.all([position(day), get(`${path}/prices`, { day })]);
    return { day, last, prices, position: revision === null || !last ? last : await position(day, revision) };
  };
  const [current, chosen, later] = await Promise.all([
    Promise.all([today, addDays(today, 1)].map((day) => withPrices(day, null))),
    day && withPrices(day, revision),
    desk.open_day > addDays(today, 1) && withPrices(desk.open_day, null),
  ]);
  return { desk, today, current: later ? [...current, later] : current, days: chosen ? [chosen] : current, loadedAt: Date.now() };
}

function DayChoice({ day, today, shown }) {
  const choose = (day) => setParams({ day, position: null, revision: null, zoom: null });
  const last = shown?.last?.revision ?? -1, revisions = Array.from({ length: last }, (_, i) => last - 1 - i);
  return html`<div class="buttons">
      <button aria-label="The day before" onClick=${() => choose(addDays(day ?? today, -1))}>‹</button>
      <${Field} label="Day"><input type="date" min="1971-01-02" max="2199-01-01" value=${day ?? ""}
        onChange=${({ target }) => (isDay(target.value) || !target.value) && choose(target.value)} /><//>
      <button aria-label="The day after" onClick=${() => choose(addDays(day ?? today, 1))}>›</button>
      ${day && html`<button onClick=${() => choose(null)}>Today and tomorrow</button>`}
    </div>
    ${day && last > 0 && html`<${Select} label="Position revision" value=${shown.asked ?? ""} options=${[["", `Last (${last})`], ...revisions]}
      onChange=${(position) => setParams({ position })} />`}`;
}

function SiteDesk({ site, params, me, zone }) {
  const day = isDay(params.day) ? params.day : null, asked = day && wholeNumber(params.position);
  const { data } = useLive(async () => ({ ...(await loadDesk(site, day, asked)), day, asked }), [day, asked]);
  if (!data) return null;
  const { desk, today, current, days } = data, shared = { site, desk, zone };
  if (!today) return html`<p class="card empty">There is no forecast yet. The Data page says what is missing.</p>`;
  const steps = days.flatMap(stepsOf), lacking = days.filter(({ position }) => !position).map(({ day }) => dayName(day));
  return html`<${Summary} ...${shared} days=${current} loadedAt=${data.loadedAt} />
    <${Card} id="position" title=${data.day ? `Position for ${dayName(data.day)}` : "Position today and tomorrow"}
      controls=${html`<${DayChoice} day=${data.day} today=${today} shown=${{ ...days[0], asked: data.asked }} />`}>
      ${data.asked !== null && days[0].position && html`<p class="notice warn">This is revision ${data.asked}, as it was at ${moment(days[0].position.issue_time, zone)}.</p>`}
      ${lacking.length > 0 && html`<p class="empty">There is no ${data.asked === null ? "position" : `revision ${data.asked}`} for ${lacking.join(" or ")}.</p>`}
      ${steps.length > 0 && html`<${PositionChart} ...${shared} steps=${steps} /><${PositionTable} ...${shared} steps=${steps} days=${days} />`}
    <//>
    <${Overrides} ...${shared} me=${me} shown=${data.day ? days : current} current=${current} />
    <div class="grid">
      <${Bid} ...${shared} day=${data.day} revision=${wholeNumber(params.revision)} />
      <${Money} ...${shared} by=${params.by === "month" ? "month" : "day"} />
    </div>`;
}

export default function Desk(given) {
  if (!given.site) return html`<${DeskList} ...${given} />`;
  return given.site.has_market ? html`<${SiteDesk} ...${given} />` : html`<p class="card empty">This site is in no market.</p>`;
}
