// How one site's forecasts have turned out.
import { LineChart } from "../components/chart.js";
import { Downloads, Select } from "../components/form.js";
import { Card, State } from "../components/layout.js";
import { prose } from "../components/lists.js";
import { Table } from "../components/table.js";
import { get, getAll, sitePath } from "../core/api.js";
import { html } from "../core/html.js";
import { useLive } from "../core/live.js";
import { setParams } from "../core/router.js";
import { moment, seconds } from "../core/time.js";
import { fixed, number, percent, signed } from "../core/words.js";

const SCORES = { crps: "CRPS", mae: "MAE", rmse: "RMSE", bias: "Bias" };
const WINDOWS = { "30d": "30 days", "7d": "7 days", "24h": "24 hours" };
const LISTED_ALERTS = 200, NOTHING = "Nothing has been scored yet.";

const modelColumn = { head: "Model", cell: ({ model }) => html`<span class="swatch" style=${{ background: modelColour(model) }} />${model}` };
const bandEnd = (lead) => parseFloat(lead.split("-")[1]);

// A chart of one value by band of leads, and the same as a table. `share` is null where a model lacks it.
function ByLead({ id, title, rows, share, y, ideal }) {
  const banded = rows.filter((row) => row.lead !== "all" && share(row) != null).sort((a, b) => bandEnd(a.lead) - bandEnd(b.lead));
  const models = [...new Set(banded.map((row) => row.model))].sort().map((model) => ({ model, own: banded.filter((row) => row.model === model) }));
  const lines = models.map(({ model, own }) => ({ label: model, x: own.map((row) => bandEnd(row.lead)), y: own.map((row) => 100 * share(row)) }));
  const cell = (lead) => ({ own }) => percent(own.filter((row) => row.lead === lead).map(share)[0]);
  return html`<${Card} id=${id} title=${title}>
    <${LineChart} key=${y} lines=${lines} x="Lead band, up to (h)" y=${y} order=${models.map(({ model }) => model)} ideal=${ideal} />
    ${lines.length > 0 && html`<${Table} label=${title} rows=${models}
      columns=${[modelColumn, ...[...new Set(banded.map((row) => row.lead))].map((lead) => ({ head: lead, number: true, cell: cell(lead) }))]} />`}
  <//>`;
}

function Totals({ rows, capacity, score }) {
  const totals = rows.filter((row) => row.lead === "all").sort((a, b) => a.crps - b.crps), skill = score === "bias" ? "crps" : score;
  const references = [...new Set(totals.flatMap((row) => Object.keys(row.improvement)))];
  return html`<${Card} title="All leads, as shares of capacity">
    <${Table} id="totals" label="Scores over all leads" rows=${totals} rowKey=${({ model }) => model} empty=${NOTHING} columns=${[
      modelColumn,
      ...Object.entries(SCORES).map(([name, head]) => ({ head, number: true, cell: (row) => percent(row[name] / capacity) })),
      ...references.map((name) => ({ head: `${SCORES[skill]} gain over ${name}`, number: true, cell: (row) => signed(row.improvement[name]?.[skill], (share) => percent(share, 0)) })),
      { head: "Points", number: true, cell: (row) => fixed(row.n, 0) },
    ]} />
    ${totals.length > 1 && html`<p class="muted"><small>Each row covers that model's own points, and the official forecast is issued more often than the others. A gain is on the points that both share.</small></p>`}
  <//>`;
}

function Cumulated({ cumulated, alerts, zone }) {
  const lines = Object.entries(cumulated).map(([label, { six_hour }]) => {
    const y = Object.values(six_hour), first = Math.max(y.findIndex(Boolean) - 1, 0);
    return { label, x: Object.keys(six_hour).slice(first).map(seconds), y: y.slice(first) };
  }).filter((line) => line.y.at(-1) > 0);
  const marks = alerts.filter(({ name }) => name === "drift").map(({ time, state }) => ({ time: seconds(time), label: `drift ${state}`, stroke: state === "raised" ? "bad" : "good" }));
  return html`<${Card} id="cumulated" title="Cumulated squared error, 6 h ahead">
    <${LineChart} param="zoom" lines=${lines} time zone=${zone} y="Sum (capacity²)" order=${Object.keys(cumulated)} marks=${marks} />
    ${lines.length > 0 && html`<${Table} label="Cumulated squared error" rows=${lines.map(({ label, y }) => ({ model: label, sum: y.at(-1) })).sort((a, b) => a.sum - b.sum)}
      columns=${[modelColumn, { head: "Sum so far", number: true, cell: ({ sum }) => number(sum) }]} />`}
  <//>`;
}

const Alerts = ({ alerts, zone }) => html`<${Card} title=${alerts.length > LISTED_ALERTS ? `The last ${LISTED_ALERTS} of ${fixed(alerts.length, 0)} alerts` : "Alerts"}>
  <${Table} id="history" label="Alerts" rows=${alerts.slice(-LISTED_ALERTS).reverse()} empty="No alert has been raised." columns=${[
    { head: "Time", cell: ({ time }) => moment(time, zone) },
    { head: "State", cell: ({ state }) => html`<${State} tone=${state === "raised" ? "bad" : "good"}>${state}<//>` },
    { head: "Alert", cell: ({ name, subject }) => `${name} (${subject})` },
    { head: "Detail", wrap: true, cell: ({ detail }) => prose(detail, zone) },
  ]} />
<//>`;

export default function Verification({ site, zone, params }) {
  const path = sitePath(site.id), score = Object.hasOwn(SCORES, params.score) ? params.score : "crps", window = Object.hasOwn(WINDOWS, params.window) ? params.window : "30d";
  const { data } = useLive(() => Promise.all([site.scored ? get(`${path}/scores`) : { rows: [], cumulated: {} }, getAll(`${path}/alerts`)]), [site.scored]);
  if (!data) return null;
  const [scores, { items: alerts }] = data, rows = scores.rows.filter((row) => row.window === window);
  return html`<div class="controls choices">
      <${Select} label="Score" value=${score} options=${Object.entries(SCORES)} onChange=${(chosen) => setParams({ score: chosen })} />
      <${Select} label="Over" value=${window} options=${Object.entries(WINDOWS)} onChange=${(chosen) => setParams({ window: chosen })} />
      ${scores.as_of && html`<span class="muted">up to ${moment(scores.as_of, zone)}</span>
        <${Downloads} what="the scores" path="${path}/scores" query=${{ window, expect: scores.as_of }} />`}
    </div>
    <${Totals} rows=${rows} capacity=${scores.capacity} score=${score} />
    <div class="grid">
      <${ByLead} id="leads" title="${SCORES[score]} by lead" rows=${rows} share=${(row) => row[score] / scores.capacity} y="${SCORES[score]} (% of capacity)" />
      <${ByLead} id="calibration" title="Calibration" rows=${rows} share=${(row) => row.coverage} y="Readings in the 80% interval (%)" ideal=${80} />
    </div>
    <${Cumulated} cumulated=${scores.cumulated} alerts=${alerts} zone=${zone} />
    <${Alerts} alerts=${alerts} zone=${zone} />`;
}
