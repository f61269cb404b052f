// The overrides in force, with their old and new values, and the forms that make and withdraw one.
import { Dialog, Field, Form, Select } from "../../components/form.js";
import { Card } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { get, orNull, post, remove, sitePath } from "../../core/api.js";
import { html, useState } from "../../core/html.js";
import { useLive } from "../../core/live.js";
import { dayName, interval, iso, moment, seconds } from "../../core/time.js";
import { count, exact, power } from "../../core/words.js";

const Who = ({ me }) => html`<${Field} label=${me.name ? "Who (optional)" : "Who"}><input name="who" maxlength="80" required=${!me.name} /><//>`;

// What the override will do, which depends on when it is made.
function consequence(desk, day) {
  const begun = seconds(day.prices.valid_time[0]) - desk.step_seconds <= seconds(desk.now);
  if (begun) return "This day has begun, so only the position changes.";
  if (day.day >= desk.open_day) return "The gate is open, so this changes the bid.";
  return day.position?.stage === "bid" ? "The gate has closed. The bid gets a new revision, but what is sold stays, so a position opens."
    : "This day has no bid. An override of every step that lacks data releases one.";
}

// A member's own unit and forecast. One that trades by itself is overridden at its own desk.
async function loadMember(id) {
  const [site, forecast] = await Promise.all([get(sitePath(id)), orNull(get(`${sitePath(id)}/forecast`))]);
  const during = (end, length) => {
    const means = forecast?.delivered_mean.filter((_, i) => seconds(forecast.valid_time[i]) > end - length && seconds(forecast.valid_time[i]) - forecast.step_seconds < end) ?? [];
    return means.length ? means.reduce((sum, mean) => sum + mean) / means.length : null;
  };
  return { site, during };
}

function NewOverride({ site, desk, zone, me, current, onClose }) {
  const [chosen, choose] = useState({ target: site.id, day: current[1].day, all: "", values: {} });
  const change = (changes) => choose({ ...chosen, ...changes }), length = desk.step_seconds;
  const { data: member, pending } = useLive(async () => (chosen.target === site.id ? null : loadMember(chosen.target)), [chosen.target]);
  const day = current.find(({ day }) => day === chosen.day) ?? current[0], plant = member?.site ?? site;
  const ends = day.prices.valid_time.map(seconds).filter((end) => end > seconds(desk.now));
  const from = ends.includes(chosen.from) ? chosen.from : ends[0], to = Math.max(from, ends.includes(chosen.to) ? chosen.to : from);
  const steps = ends.filter((end) => end >= from && end <= to), typed = (end) => chosen.values[end] ?? chosen.all;
  const old = (end) => (member ? member.during(end, length) : day.position?.expected[day.position.valid_time.indexOf(iso(end))]);
  const options = (listed) => listed.map((end) => [end, interval(end, length, zone, false)]);
  const send = async ({ who, why }) => {
    if (pending) throw new Error("the member is still loading");
    await post(`${sitePath(plant.id)}/overrides`, { day: day.day, who: who || null, why, valid_time: steps.map(iso), power: steps.map((end) => Number(typed(end))) });
    onClose();
  };
  const members = site.members.filter((id) => me.sites?.includes(id) ?? true);
  return html`<${Dialog} title="Override the forecast" onClose=${onClose}><${Form} id="override-form" submit="Override" onSubmit=${send} onCancel=${onClose}>
    <div class="form-row">
      ${members.length > 0 && html`<${Select} label="Of" value=${chosen.target} options=${[[site.id, "The whole portfolio"], ...members]} onChange=${(target) => change({ target, all: "", values: {} })} />`}
      <${Select} label="For the day" value=${day.day} options=${current.map(({ day }) => [day, dayName(day)])} onChange=${(day) => change({ day })} />
    </div>
    <div class="form-row">
      <${Select} label="First step" value=${from} options=${options(ends)} onChange=${(end) => change({ from: Number(end) })} />
      <${Select} label="Last step" value=${to} options=${options(ends.filter((end) => end >= from))} onChange=${(end) => change({ to: Number(end) })} />
    </div>
    <${Field} label="Power for all these steps (${plant.unit})" hint=${consequence(desk, day)}>
      <input type="number" min="0" step="any" value=${chosen.all} onInput=${({ target }) => change({ all: target.value, values: {} })} /><//>
    <${Table} id="override-steps" label="Old and new values" rows=${steps} rowKey=${(end) => end} columns=${[
      { head: "Interval", cell: (end) => interval(end, length, zone, false) },
      { head: `Now (${plant.unit})`, cell: (end) => (pending ? "…" : power(old(end), plant)), number: true },
      { head: `New (${plant.unit})`, number: true, cell: (end) => html`<input type="number" min="0" step="any" required value=${typed(end)}
        aria-label="New power, ${interval(end, length, zone, false)}" onInput=${({ target }) => change({ values: { ...chosen.values, [end]: target.value } })} />` },
    ]} />
    <div class="form-row"><${Field} label="Why"><input name="why" maxlength="1000" required /><//><${Who} me=${me} /></div>
  <//><//>`;
}

function Withdraw({ site, me, change, onClose }) {
  const send = async ({ who, why }) => {
    await remove(`${sitePath(change.member ?? site.id)}/overrides`, { id: change.id, who: who || null, why });
    onClose();
  };
  return html`<${Dialog} title="Withdraw the override" onClose=${onClose}><${Form} submit="Withdraw" onSubmit=${send} onCancel=${onClose}>
    <p>“${change.why}”, by ${change.who}. Its steps that are yet to end return to any earlier override, or to the forecast.</p>
    <${Field} label="Why (optional)"><input name="why" maxlength="1000" /><//><${Who} me=${me} />
  <//><//>`;
}

function Values({ site, desk, zone, change }) {
  const length = change.step_seconds ?? desk.step_seconds, text = (i) => `${power(change.before[i], site)} → ${exact(change.power[i])}`;
  const lines = change.valid_time.map((time, i) => html`<li>${interval(time, length, zone)}: ${text(i)}</li>`);
  const list = html`<ul class="plain-list">${lines}</ul>`;
  return lines.length <= 4 ? list : html`<details><summary>${count(lines.length, "step")} from ${moment(Math.min(...change.valid_time.map(seconds)) - length, zone)}</summary>${list}</details>`;
}

export function Overrides({ site, desk, zone, me, shown, current }) {
  const [dialog, open] = useState(null), close = () => open(null), shared = { site, desk, zone };
  const positions = shown.flatMap(({ position }) => position ?? []), withdrawn = positions.flatMap(({ withdrawn }) => withdrawn);
  const changeable = (change) => me.write && (me.sites?.includes(change.member ?? site.id) ?? true) && change.valid_time.some((time) => seconds(time) > seconds(desk.now));
  return html`<${Card} id="overrides" title="Overrides" controls=${me.write && html`<button class="primary" onClick=${() => open("new")}>Override…</button>`}>
    <${Table} id="override-table" label="Overrides in force" rows=${positions.flatMap(({ overrides }) => overrides)} rowKey=${({ day, member, id }) => `${day} ${member} ${id}`} empty="No override is in force." columns=${[
      { head: "Made", cell: (change) => moment(change.time, zone) },
      site.members.length > 0 && { head: "Of", cell: (change) => change.member ?? "the whole portfolio" },
      { head: `Old → new (${site.unit})`, cell: (change) => html`<${Values} ...${shared} change=${change} />` },
      { head: "Who", cell: (change) => change.who },
      { head: "Why", cell: (change) => change.why, wrap: true },
      me.write && { head: "Action", cell: (change) => changeable(change) && html`<button onClick=${() => open(change)}>Withdraw…</button>` },
    ]} />
    ${withdrawn.length > 0 && html`<ul id="withdrawn" class="plain-list muted">${withdrawn.map(({ who, time, why }) =>
      html`<li>${who} withdrew one at ${moment(time, zone)}${why && `: ${why}`}</li>`)}</ul>`}
    ${dialog === "new" ? html`<${NewOverride} ...${shared} me=${me} current=${current} onClose=${close} />`
      : dialog && html`<${Withdraw} site=${site} me=${me} change=${dialog} onClose=${close} />`}
  <//>`;
}
