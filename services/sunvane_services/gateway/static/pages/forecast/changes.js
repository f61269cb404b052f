// What changed since the last weather run, and why.
import { Card } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { html } from "../../core/html.js";
import { linkTo } from "../../core/router.js";
import { dayName, duration, interval, moment, seconds } from "../../core/time.js";
import { power, signed } from "../../core/words.js";
import { Explanation } from "./explanation.js";

const LISTED_MEMBERS = 10;
const CAUSES = {
  "weather-run": (change, zone) => `A new weather run came, of ${moment(change.weather_run, zone)}.`,
  "weather-source": () => "The weather comes from another source.",
  model: () => "Another model became the official one.",
  refit: () => "The model was fitted again.",
  weights: () => "The weights of its inputs moved.",
  fallback: () => "The fallbacks differ.",
  limits: () => "Outages or set points hold back more or less.",
};

// The step still to come that moved most.
function largest({ valid_time, before, after }, now) {
  const coming = valid_time.map((end, i) => ({ end: seconds(end), before: before[i], after: after[i] })).filter(({ end }) => end > now);
  return coming.sort((a, b) => Math.abs(b.after - b.before) - Math.abs(a.after - a.before))[0];
}

function Change({ site, zone, change, top, series: { step } }) {
  const amount = (value) => power(value, site), moved = (value) => signed(value, amount), unit = `${site.unit}h`;
  return html`<p id="causes">
      Compared with the forecast of ${moment(change.earlier_issue_time, zone)}. ${change.causes.map((cause) => `${CAUSES[cause]?.(change, zone) ?? cause} `)}
      ${!change.causes.length && "Only newer readings or vendors' forecasts can have moved it. "}
      ${top && top.after !== top.before && html`The largest change is from <b>${amount(top.before)}</b> to <b>${amount(top.after)} ${site.unit}</b>, at ${interval(top.end, step, zone)}.`}
    </p>
    <${Table} id="changed-days" label="Change of delivered energy, by day" rows=${change.days} columns=${[
      { head: zone === change.timezone ? "Day" : `Day (${change.timezone})`, cell: ({ day }) => dayName(day) },
      { head: `Change (${unit})`, number: true, cell: ({ before, after }) => html`<b>${moved(after - before)}</b>` },
      { head: "Before", number: true, cell: ({ before }) => amount(before) },
      { head: "Now", number: true, cell: ({ after }) => amount(after) },
      change.causes.includes("limits") && { head: "From limits", number: true, cell: ({ from_limits }) => moved(from_limits) },
      { head: "Compared", number: true, cell: ({ hours }) => duration(Math.round(3600 * hours)) },
    ]} />`;
}

const MemberChanges = ({ site, change }) => html`<${Card} title="Which members changed most">
  <${Table} id="changed-members" label="Change of delivered energy, by member" rows=${change.members.slice(0, LISTED_MEMBERS)} columns=${[
    { head: "Member", cell: (member) => html`<a href=${linkTo("forecast", member.site)}>${member.site}</a>` },
    { head: `Change (${site.unit}h)`, number: true, cell: (member) => signed(member.change, (value) => power(value, site)) },
  ]} />
<//>`;

export function Changes(view) {
  const { site, change, now } = view, top = change && largest(change, now);
  return html`<div class="grid">
    <${Card} id="changes" title="What changed since the last run">
      ${change ? html`<${Change} ...${view} top=${top} />` : html`<p class="empty">There is no earlier forecast of these steps.</p>`}
    <//>
    ${!site.members.length ? html`<${Explanation} ...${view} suggested=${top?.end} />` : change?.members.length > 0 && html`<${MemberChanges} ...${view} />`}
  </div>`;
}
