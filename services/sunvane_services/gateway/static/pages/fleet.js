// The fleet, with what needs attention first.
import { Select } from "../components/form.js";
import { State, TONES, Tile, Tiles } from "../components/layout.js";
import { Table } from "../components/table.js";
import { getAll } from "../core/api.js";
import { html } from "../core/html.js";
import { useLive } from "../core/live.js";
import { linkTo, setParams } from "../core/router.js";
import { age, seconds } from "../core/time.js";
import { MEGAWATTS, number, percent } from "../core/words.js";

const KINDS = [["", "All"], ["wind", "Wind"], ["solar", "Solar"], ["portfolio", "Portfolios"]];
const about = (site) => [site.members.length ? `portfolio of ${site.members.length}` : site.kind, ...site.attention].join(" · ");
const COLUMNS = [
  { head: "Site", wrap: true, cell: (site) => html`<a href=${linkTo("forecast", site.id)}>${site.name}</a><small>${about(site)}</small>` },
  { head: "State", cell: (site) => html`<${State} urgency=${site.urgency} />` },
  { head: "Capacity", number: true, cell: (site) => `${number(site.capacity)} ${site.unit}` },
  { head: "Next day", number: true, cell: (site) => (site.next_day_energy == null ? "–" : `${number(site.next_day_energy)} ${site.unit}h`) },
  { head: "Weather age", number: true, cell: (site) => age(site, site.weather_run) },
  { head: "Meter age", number: true, cell: (site) => age(site, site.last_reading) },
  { head: "CRPS, 7 days", number: true, cell: (site) => percent(site.ncrps) },
];

function FleetTiles({ sites }) {
  const plants = sites.filter((site) => !site.members.length), known = plants.filter((site) => site.next_day_energy != null);
  const sum = (field) => number(known.reduce((total, site) => total + site[field] * MEGAWATTS[site.unit], 0));
  const oldest = (label, field) => {
    const [site] = plants.filter((plant) => plant[field]).sort((a, b) => seconds(a[field]) - seconds(b[field]));
    const without = plants.filter((plant) => !plant[field]).length;
    return html`<${Tile} label=${label} value=${site ? age(site, site[field]) : "–"} note=${without ? `${without} with none yet` : site?.name} />`;
  };
  const troubled = sites.filter((site) => site.urgency).length, urgent = sites.filter((site) => site.urgency > 1).length;
  return html`<${Tiles}>
    <${Tile} label="Need attention" value="${troubled} of ${sites.length}" note="${urgent} urgent" tone=${TONES[urgent ? 2 : Number(troubled > 0)]} />
    <${Tile} label="Next local day" value=${known.length ? `${sum("next_day_energy")} MWh` : "–"} note="${known.length} of ${plants.length} sites, ${sum("capacity")} MW" />
    ${oldest("Oldest weather run", "weather_run")}${oldest("Oldest last reading", "last_reading")}
  <//>`;
}

export default function Fleet({ params: { search = "", kind = "", rows = 50 } }) {
  const { data } = useLive(() => getAll("sites", { limit: 5000 }), []);
  if (!data) return html`<h1>Control room</h1>`;
  const matches = data.items.filter((site) => (!kind || site.kind === kind) && `${site.id} ${site.name}`.toLowerCase().includes(search.trim().toLowerCase()));
  matches.sort((a, b) => b.urgency - a.urgency || b.members.length - a.members.length);
  return html`<h1>Control room</h1>
    <${FleetTiles} sites=${data.items} />
    <section class="card">
      <div class="controls">
        <input id="search" type="search" placeholder="Find a site" aria-label="Find a site" value=${search}
          onInput=${({ target }) => setParams({ search: target.value }, { replace: true })} />
        <${Select} label="Kind" value=${kind} options=${KINDS} onChange=${(chosen) => setParams({ kind: chosen })} />
      </div>
      <${Table} id="sites" label="Sites" columns=${COLUMNS} rows=${matches.slice(0, rows)} rowKey=${(site) => site.id} empty="No site matches." />
      <p class="controls"><span class="muted">${Math.min(rows, matches.length)} of ${matches.length}</span>
        ${matches.length > rows && html`<button onClick=${() => setParams({ rows: Number(rows) + 200 }, { replace: true })}>Show more</button>`}</p>
    </section>`;
}
