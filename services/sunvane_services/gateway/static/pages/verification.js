// How one site's forecasts have turned out.
import { LineChart } from "../components/chart.js";
import { Downloads, Select } from "../components/form.js";
import { Card, State } from "../components/layout.js";
import { Table } from "../components/table.js";
import { get, getAll, sitePath } from "../core/api.js";
import { html } from "../core/html.js";
import { useLive } from "../core/live.js";
import { setParams } from "../core/router.js";
import { moment, seconds } from "../core/time.js";
import { fixed } from "../core/words.js";

const SCORES = { crps: "CRPS", mae: "MAE", rmse: "RMSE", bias: "Bias" };
const WINDOWS = { "30d": "30 days", "7d": "7 days", "24h": "24 hours" };

export default function Verification({ site, zone, params: { score = "crps", window = "30d" } }) {
  const path = sitePath(site.id);
  const { data } = useLive(() => Promise.all([site.scored ? get(`${path}/scores`) : { rows: [], cumulated: {} }, getAll(`${path}/alerts`)]), [site.scored]);
  if (!data) return null;
  const [scores, { items: alerts }] = data, rows = scores.rows.filter((row) => row.window === window);
  const order = [...new Set(["official", ...rows.map((row) => row.model), ...Object.keys(scores.cumulated)])], x = "Lead band, up to (h)";
  const byLead = (value) => order.map((label) => {
    const bands = rows.filter((row) => row.model === label && row.lead !== "all" && value(row) != null);
    return { label, x: bands.map((row) => parseInt(row.lead.split("-")[1])), y: bands.map((row) => 100 * value(row)) };
  });
  const cumulated = Object.entries(scores.cumulated).map(([label, { six_hour }]) => {
    const y = Object.values(six_hour), first = Math.max(y.findIndex(Boolean) - 1, 0);
    return { label, x: Object.keys(six_hour).slice(first).map(seconds), y: y.slice(first) };
  });
  const marks = alerts.map((alert) => ({ time: seconds(alert.time), label: `${alert.name} ${alert.state}`, stroke: alert.state === "raised" ? "bad" : "good" }));
  return html`<div class="controls">
      <${Select} label="Score" value=${score} options=${Object.entries(SCORES)} onChange=${(chosen) => setParams({ score: chosen })} />
      <${Select} label="Over" value=${window} options=${Object.entries(WINDOWS)} onChange=${(chosen) => setParams({ window: chosen })} />
      ${site.scored && html`<${Downloads} what="the scores" path="${path}/scores" />`}
    </div>
    <div class="grid">
      <${Card} title="Scores by lead"><${LineChart} id="leads" lines=${byLead((row) => row[score] / scores.capacity)} x=${x} y="${SCORES[score]} (% of capacity)" order=${order} /><//>
      <${Card} title="Calibration"><${LineChart} id="calibration" lines=${byLead((row) => row.coverage)} x=${x} y="Readings in the 80% interval (%)" order=${order} ideal=${80} /><//>
      <${Card} title="Cumulated squared error, 6 h ahead">
        <${LineChart} id="cumulated" lines=${cumulated.filter((line) => line.y.at(-1) > 0)} time zone=${zone} y="Sum (capacity²)" order=${order} marks=${marks} />
      <//>
      <${Card} title="All leads, % of capacity">
        <${Table} id="totals" label="Scores" rows=${rows.filter((row) => row.lead === "all").sort((a, b) => a.crps - b.crps)} empty="Nothing has been scored yet." columns=${[
          { head: "Model", cell: (row) => row.model }, { head: "Points", number: true, cell: (row) => fixed(row.n, 0) },
          ...Object.entries(SCORES).map(([name, head]) => ({ head, number: true, cell: (row) => fixed(100 * row[name] / scores.capacity, 1) })),
        ]} />
      <//>
    </div>
    <${Card} title="Alerts"><${Table} id="history" label="Alerts" rows=${alerts.slice(-200).reverse()} empty="No alert has been raised." columns=${[
      { head: "Time", cell: (alert) => moment(alert.time, zone) },
      { head: "State", cell: (alert) => html`<${State} tone=${alert.state === "raised" ? "bad" : "good"}>${alert.state}<//>` },
      { head: "Alert", cell: (alert) => `${alert.name} (${alert.subject})` }, { head: "Detail", wrap: true, cell: (alert) => alert.detail },
    ]} /><//>`;
}
