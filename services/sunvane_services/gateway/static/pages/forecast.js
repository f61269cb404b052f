// One site or portfolio: its forecast beside its readings, what changed, and what it rests on.
import { Select, TimeInput } from "../components/form.js";
import { Card } from "../components/layout.js";
import { get, getAll, orNull, sitePath } from "../core/api.js";
import { addStyles, html, useRef } from "../core/html.js";
import { useLive } from "../core/live.js";
import { linkTo, setParams } from "../core/router.js";
import { DAY, iso, moment, seconds } from "../core/time.js";
import { count, withLinks } from "../core/words.js";
import { Changes } from "./forecast/changes.js";
import { PowerChart, PowerTable, seriesOf } from "./forecast/power.js";
import { Summary, Warnings } from "./forecast/summary.js";
import { Weights } from "./forecast/weights.js";

addStyles(import.meta.resolve("./forecast/forecast.css"));

const LISTED_MEMBERS = 200;

// `derived` keeps what follows from a forecast alone, which is costly to work out and never changes.
async function load(site, { model, compare, asOf }, derived) {
  const path = sitePath(site.id), as_of = asOf && iso(asOf);
  const issued = (name) => (name && site.issue_time ? orNull(get(`${path}/forecast`, { model: name, as_of })) : null);
  const [forecast, compared, official, weights] = await Promise.all([
    issued(model), issued(compare), model !== "official" && issued("official"),
    site.issue_time && site.models.includes("combined") && orNull(get(`${path}/weights`, { as_of })),
  ]);
  if (!forecast) return { model, compare, asOf };
  const pinned = { model, as_of: forecast.issue_time }, issue = seconds(forecast.issue_time), key = JSON.stringify([pinned, forecast.delivered_mean]);
  const period = { from: iso(issue - 2 * DAY), to: forecast.valid_time.at(-1) };
  const [readings, [energy, change]] = await Promise.all([
    getAll(`${path}/readings`, period),
    derived.current?.key === key ? derived.current.answers : Promise.all([get(`${path}/energy`, pinned), orNull(get(`${path}/changes`, pinned))]),
  ]);
  derived.current = { key, answers: [energy, change] };
  return {
    model, compare, asOf, forecast, compared, energy, change, pinned, period,
    readings: readings.items, weights: weights?.items, warnings: (official || forecast).warnings,
  };
}

function whyNone(site, { model, asOf }) {
  if (!site.issue_time) return "No forecast yet. One is issued with the next weather run, or on the hour.";
  if (model !== "official" && !site.issuing.includes(model)) return `${model} has issued no forecast for this site.`;
  return asOf ? "Nothing had been issued by then." : "No forecast yet.";
}

const Members = ({ site: { members } }) => html`<${Card} id="members" title="Members">
  <div class="controls">
    ${members.slice(0, LISTED_MEMBERS).map((id) => html`<a href=${linkTo("forecast", id)}>${id}</a>`)}
    ${members.length > LISTED_MEMBERS && html`<span class="muted">and ${count(members.length - LISTED_MEMBERS, "other")}</span>`}
  </div>
<//>`;

export default function Forecast({ site, zone, params, asOf }) {
  const { model = "official", compare = "" } = params, derived = useRef();
  const { data } = useLive(() => load(site, { model, compare, asOf }, derived), [model, compare, asOf, Boolean(site.issue_time)]);
  const models = ["official", ...site.issuing], earlier = params.earlier !== "no";
  // Whatever is drawn comes from `data`, which for a moment may answer the address before.
  const now = data?.asOf ?? Math.max(seconds(site.as_of), seconds(data?.forecast?.issue_time ?? 0));
  const view = data?.forecast && { ...data, site, zone, now, series: seriesOf(data, earlier) };
  return html`<div class="controls choices">
      <${Select} label="Model" value=${model} options=${models} onChange=${(name) => setParams({ model: name !== "official" && name, explain: null })} />
      <${Select} label="Compare with" value=${compare} options=${[["", "none"], ...models]} onChange=${(name) => setParams({ compare: name })} />
      <${TimeInput} label="As of" zone=${zone} value=${asOf} latest=${site.as_of}
        onChange=${(time, empty) => (time || empty) && setParams({ as_of: time && iso(time), zoom: null, explain: null }, { replace: Boolean(asOf && time) })} />
      <label><input type="checkbox" checked=${earlier} onChange=${() => setParams({ earlier: earlier && "no" })} /> Previous run</label>
    </div>
    ${data && !view && html`<p id="fan" class="card empty">${whyNone(site, data)}</p>`}
    ${view && html`
      ${view.model !== "official" && html`<p id="unofficial" class="notice muted">
        This is ${view.model} as issued at ${moment(view.forecast.issue_time, zone)}. It knows of no later reading or outage. Act on the official forecast.</p>`}
      <${Summary} ...${view} />
      <${PowerChart} ...${view} zoom=${params.zoom}>
        <div id="attribution" class="muted">${site.attribution.map((credit) => html`<small>${withLinks(credit)}</small>`)}</div>
      <//>
      <${Warnings} ...${view} />
      <${Changes} ...${view} explain=${params.explain} />
      <${PowerTable} ...${view} />
      <${Weights} ...${view} />`}
    ${site.members.length > 0 && html`<${Members} site=${site} />`}`;
}
