// One site or portfolio: its forecast and its readings.
import { TimeChart } from "../components/chart.js";
import { Downloads, Select, TimeInput } from "../components/form.js";
import { Card } from "../components/layout.js";
import { Table } from "../components/table.js";
import { get, getAll, orNull, sitePath } from "../core/api.js";
import { html } from "../core/html.js";
import { useLive } from "../core/live.js";
import { setParams } from "../core/router.js";
import { DAY, interval, iso, seconds, timeParam } from "../core/time.js";
import { power } from "../core/words.js";

export default function Forecast({ site, zone, params }) {
  const path = sitePath(site.id), model = params.model ?? "official", asOf = timeParam(params.as_of);
  const { data } = useLive(async () => {
    const forecast = site.issue_time && await orNull(get(`${path}/forecast`, { model, as_of: asOf && iso(asOf) }));
    const issue = forecast && seconds(forecast.issue_time);
    return forecast && { model, forecast, readings: (await getAll(`${path}/readings`, { from: iso(issue - 2 * DAY), to: iso(issue + 3 * DAY) })).items };
  }, [model, asOf, Boolean(site.issue_time)]);
  const { forecast, readings } = data ?? {}, time = forecast?.valid_time.map(seconds), { q10, q90 } = forecast?.delivered_quantiles ?? forecast?.quantiles ?? {};
  return html`<${Card} title="Power" controls=${html`
      <${Select} label="Model" value=${model} options=${["official", ...site.issuing]} onChange=${(chosen) => setParams({ model: chosen })} />
      <${TimeInput} label="As of" zone=${zone} value=${asOf} onChange=${(chosen) => chosen && setParams({ as_of: iso(chosen) })} />
      ${forecast && html`<${Downloads} what="the forecast" path="${path}/forecast" query=${{ model: data.model, as_of: forecast.issue_time }} />`}`}>
    ${!forecast ? html`<p class="empty">No forecast yet.</p>` : html`
      <${TimeChart} id="fan" param="zoom" zone=${zone} y="Power (${site.unit})" top=${site.capacity} step=${forecast.step_seconds}
        bands=${q10 ? [{ label: "10–90%", time, low: q10, high: q90 }] : []}
        lines=${[{ label: "Delivered", time, values: forecast.delivered_mean },
          { label: "Measured", time: readings.map((reading) => seconds(reading.interval_end)), values: readings.map((reading) => reading.power), stroke: "ink" }]} />
      <${Table} id="steps" label="Power" rows=${time} columns=${[
        { head: "Interval", cell: (end) => interval(end, forecast.step_seconds, zone) },
        { head: `Delivered (${site.unit})`, number: true, cell: (_, i) => power(forecast.delivered_mean[i], site) }]} />`}
  <//>`;
}
