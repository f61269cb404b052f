// A site's announced outages and set points: listing, declaring, ending and cancelling them.
import { Refusal, get, post } from "../core/api.js";
import { html, useMemo, useState } from "../core/html.js";
import { MINUTE, duration, iso, moment, seconds } from "../core/time.js";
import { exact } from "../core/words.js";
import { Dialog, Field, Form, Select, TimeInput } from "./form.js";
import { State } from "./layout.js";
import { Table } from "./table.js";

const RECEIPT_POLLS = 20, RECEIPT_PAUSE = 500; // milliseconds
const KINDS = [["available_capacity", "Outage: less is in service"], ["set_point", "Set point: it may deliver less"]];

// Ingestion may refuse an entry after the gateway has accepted it, so this waits for the receipt's last word.
async function send(site, entry) {
  // With --clock data, an entry without `available_at` would move the site's clock on to its start.
  let receipt = await post("availability", { site: site.id, available_at: site.as_of ?? undefined, ...entry });
  for (let polls = 0; receipt.pending && polls < RECEIPT_POLLS; polls++) {
    await new Promise((resolve) => setTimeout(resolve, RECEIPT_PAUSE));
    receipt = await get("receipt", { id: receipt.id }).catch(() => receipt);
  }
  if (receipt.rejected) throw new Refusal(422, receipt);
  if (receipt.pending) throw new Error("it is in the log, but ingestion has not confirmed it yet. Look at the site's list before you declare it again");
}

export function DeclareOutage({ site, zone, onClose }) {
  const now = site.as_of ? seconds(site.as_of) : null;
  const [field, setField] = useState("available_capacity"), [start, setStart] = useState(now && now - now % MINUTE), [end, setEnd] = useState(null);
  // Sending the form twice repeats one entry, and a new one never meets a cancelled one's higher revision.
  const id = useMemo(() => `dashboard-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`, []);
  async function declare({ power }) {
    if (end <= start) throw new Error("the end must be after the start");
    await send(site, { id, start: iso(start), end: iso(end), [field]: Number(power) });
    onClose();
  }
  return html`<${Dialog} title="Declare an outage at ${site.name}" onClose=${onClose}>
    <${Form} submit="Declare" onSubmit=${declare} onCancel=${onClose}>
      <${Select} label="Kind" value=${field} options=${KINDS} onChange=${setField} />
      <${Field} label="${field === "set_point" ? "Most that it may deliver" : "Still in service"} (${site.unit})" hint="Of ${exact(site.capacity)} ${site.unit}. 0 is a full stop.">
        <input name="power" type="number" min="0" max=${site.capacity} step="any" defaultValue="0" required /><//>
      <${TimeInput} label="Start" zone=${zone} value=${start} onChange=${setStart} required />
      <${TimeInput} label="End" zone=${zone} value=${end} onChange=${setEnd} required />
      <p class="muted" id="lasts" role="status">${start && end > start && `Lasts ${duration(end - start)}: ${moment(start, zone)} to ${moment(end, zone)}.`}
        ${end && end <= now && " That is in the past, so it only explains readings."}</p>
    <//>
  <//>`;
}

const describe = (entry, site) => [
  entry.available_capacity != null && `${exact(entry.available_capacity)} ${site.unit} in service`,
  entry.set_point != null && `at most ${exact(entry.set_point)} ${site.unit}`,
].filter(Boolean).join(", ");

function Revise({ site, zone, entry, ending, onClose }) {
  async function revise() {
    const { id, start, end, available_capacity, set_point } = entry;
    const change = ending ? { end: iso(Math.min(seconds(site.as_of), seconds(end))), available_capacity, set_point } : { end, available_capacity: null, set_point: null };
    await send(site, { id, start, revision: entry.revision + 1, ...change });
    onClose();
  }
  return html`<${Dialog} title=${ending ? "End this entry now?" : "Cancel this entry?"} onClose=${onClose}>
    <${Form} submit=${ending ? "End it now" : "Cancel the entry"} onSubmit=${revise} onCancel=${onClose}>
      <p>${site.name}: ${describe(entry, site)}, from ${moment(entry.start, zone)} to ${moment(entry.end, zone)}.</p>
      <p class="muted">${ending ? "It goes on explaining the readings up to now." : "It will count as if it had never been declared, also for past readings."}</p>
    <//>
  <//>`;
}

export function Outages({ site, zone, entries, me }) {
  const [revising, revise] = useState(null), now = seconds(site.as_of);
  const button = (label, entry, ending) =>
    html`<button class="small" aria-label="${label}: ${describe(entry, site)} from ${moment(entry.start, zone)}" onClick=${() => revise({ entry, ending })}>${label}</button>`;
  return html`<${Table} id="outages" label="Outages and set points" rows=${entries} rowKey=${(entry) => `${entry.start}/${entry.id}`} empty="None is in force or coming." columns=${[
    { head: "Limit", cell: (entry) => describe(entry, site) },
    { head: "State", cell: (entry) => (seconds(entry.start) <= now ? html`<${State} tone="limited">In force<//>` : html`<${State} tone="muted">Coming<//>`) },
    { head: "Start", cell: (entry) => moment(entry.start, zone) },
    { head: "End", cell: (entry) => moment(entry.end, zone) },
    { head: "Lasts", number: true, cell: (entry) => duration(seconds(entry.end) - seconds(entry.start)) },
    me.write && { head: "Change", cell: (entry) => html`${seconds(entry.start) < now && button("End now", entry, true)} ${button("Cancel", entry, false)}` },
  ]} />
  ${revising && html`<${Revise} site=${site} zone=${zone} ...${revising} onClose=${() => revise(null)} />`}`;
}
