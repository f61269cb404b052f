// The day-ahead product of one day, in any revision, with its files and their deliveries.
import { Downloads, Select } from "../../components/form.js";
import { Card, State } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { get, getAll, orNull, sitePath } from "../../core/api.js";
import { html } from "../../core/html.js";
import { useLive } from "../../core/live.js";
import { setParams } from "../../core/router.js";
import { dayName, interval, moment, seconds } from "../../core/time.js";
import { exact, power, sentence } from "../../core/words.js";

async function loadBid(path, day, revision) {
  const last = await orNull(get(`${path}/day-ahead`, { day }));
  if (!last) return { day };
  const [shown, schedule, files] = await Promise.all([
    revision === null ? last : orNull(get(`${path}/day-ahead`, { day: last.day, revision })),
    orNull(get(`${path}/schedule`, { day: last.day })),
    getAll(`${path}/deliveries`, { day: last.day }),
  ]);
  return { day: last.day, last, shown, revision, schedule, files: files.items };
}

const DELIVERY = { delivered: ["good", "Delivered"], waiting: ["warn", "Waiting"], dropped: ["bad", "Dropped"] };

// Each product's newest file, and any that has not arrived.
function Deliveries({ files, zone }) {
  const wanted = files.filter((file) => file.state !== "delivered" || file === files.findLast(({ product }) => product === file.product));
  return wanted.length > 0 && html`<ul id="deliveries" class="plain-list">${wanted.map(({ file, state, time, cause }) => html`<li key=${file}>
    <${State} tone=${cause && state === "waiting" ? "bad" : DELIVERY[state][0]}>${DELIVERY[state][1]}<//> ${file} <span class="muted">${moment(time, zone)}</span> ${cause}</li>`)}</ul>`;
}

export function Bid({ site, desk, zone, day, revision }) {
  const path = sitePath(site.id), { data } = useLive(() => loadBid(path, day, revision), [day, revision]);
  if (!data) return null;
  const { last, shown, schedule } = data, title = data.day ? `Day-ahead bid for ${dayName(data.day)}` : "Day-ahead bid";
  if (!last) return html`<${Card} id="bid" title=${title}><p class="empty">${data.day ? "No bid has been published for this day." : "No gate has closed with a bid yet."}</p><//>`;
  const earlier = Array.from({ length: last.revision }, (_, i) => last.revision - 1 - i);
  const choice = html`<${Select} label="Bid revision" value=${data.revision ?? ""} options=${[["", `Last (${last.revision})`], ...earlier]}
    onChange=${(revision) => setParams({ revision, day: revision ? data.day : day })} />`;
  if (!shown) return html`<${Card} id="bid" title=${title} controls=${choice}><p class="empty">Revision ${data.revision} was not published.</p><//>`;
  const quantiles = shown.delivered_quantiles ?? shown.quantiles, rounded = (value) => power(value, site);
  const formats = [...(desk.has_template ? [["template", "Template"]] : []), ["csv", "CSV"], ["xlsx", "Excel"]];
  const override = (time) => shown.overrides.findLast((change) => change.valid_time.includes(time));
  return html`<${Card} id="bid" title=${title} controls=${html`${choice}
      <${Downloads} what="the bid" path="${path}/day-ahead" query=${{ day: shown.day, revision: shown.revision }} formats=${formats} />`}>
    <p class="muted">${sentence(`revision ${shown.revision}, from the ${shown.model} forecast of ${moment(shown.issue_time, zone)}`)}</p>
    <${Table} id="bid-table" label="Bid by step" rows=${shown.valid_time} columns=${[
      { head: "Interval", cell: (time) => interval(seconds(time), shown.step_seconds, zone) },
      { head: `Bid (${site.unit})`, cell: (_, i) => exact(shown.bid[i]), number: true },
      quantiles.q10 && quantiles.q90 && { head: "10–90%", cell: (_, i) => `${rounded(quantiles.q10[i])} to ${rounded(quantiles.q90[i])}`, number: true },
      { head: "Note", cell: (time, i) => [override(time) && `overridden by ${override(time).who}`, shown.fallback[i]].filter(Boolean).join(", ") },
    ]} />
    ${schedule && html`<div class="controls desk-foot"><span>The last schedule is revision ${schedule.revision}, of ${moment(schedule.issue_time, zone)}.</span>
      <${Downloads} what="the schedule" path="${path}/schedule" query=${{ day: schedule.day, revision: schedule.revision }} formats=${[["xml", "XML"]]} /></div>`}
    <${Deliveries} files=${data.files} zone=${zone} />
  <//>`;
}
