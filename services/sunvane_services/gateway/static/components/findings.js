// What is wrong, in plain words, and acknowledging an alert.
import { post, sitePath } from "../core/api.js";
import { addStyles, html, useState } from "../core/html.js";
import { moment } from "../core/time.js";
import { sentence } from "../core/words.js";
import { Dialog, Field, Form } from "./form.js";
import { prose } from "./lists.js";

addStyles(import.meta.resolve("./findings.css"));

// The dialog keeps the alert as it was shown, so that the server can refuse if it is no longer that one.
function Acknowledge({ finding: { name, title, what, alert }, zone, me, onClose }) {
  async function send({ who, note }) {
    const path = alert.site ? `${sitePath(alert.site)}/acknowledgements` : "acknowledgements";
    await post(path, { name, subject: alert.subject, occurrence: alert.occurrence, who: who.trim() || null, note });
    onClose();
  }
  return html`<${Dialog} title="Acknowledge: ${title}" onClose=${onClose}>
    <${Form} submit="Acknowledge" onSubmit=${send} onCancel=${onClose}>
      <p>${prose(sentence(what), zone)}</p>
      <${Field} label="Who" hint=${me.name && `Optional. The token's name, ${me.name}, is recorded in any case.`}>
        <input name="who" maxlength="80" required=${!me.name} /><//>
      <${Field} label="Note" hint="Everyone sees it until the alert clears. The alert stays raised."><textarea name="note" maxlength="500" rows="2" /><//>
    <//>
  <//>`;
}

function Standing({ finding, zone, onAcknowledge }) {
  const { since, acknowledged: seen } = finding.alert, wanted = !seen || seen.changed_since;
  return html`<div class="standing-of-alert">
    <span class="muted">Raised ${moment(since, zone)}</span>
    ${seen && html`<span class="acknowledged">Acknowledged by ${seen.who}, ${moment(seen.time, zone)}${seen.note && html`: <q>${seen.note}</q>`}
      ${seen.changed_since && html` <b class="warn">It has changed since.</b>`}</span>`}
    ${wanted && onAcknowledge && html`<button class="small" aria-label="Acknowledge: ${finding.label}" onClick=${onAcknowledge}>Acknowledge</button>`}
  </div>`;
}

// Each finding is as the API gives it, with the `zone` of its site, and perhaps `where` and `more` to show.
export function Findings({ findings, me, id, empty }) {
  const [chosen, choose] = useState(null);
  const mayAcknowledge = ({ alert }) => me.write && (alert.site || !me.sites);
  const tone = ({ urgency, name }) => ["warn", "bad"][urgency - 1] ?? (name === "member" ? "muted" : "limited");
  return html`${!findings.length ? html`<p class="empty" id=${id}>${empty}</p>` : html`<ul class="findings" id=${id}>
    ${findings.map((finding) => html`<li key=${JSON.stringify([finding.alert?.site, finding.title])} class=${finding.alert?.acknowledged && "seen"}>
      <h3><span class="state ${tone(finding)}" role="img" aria-label=${["Note", "Check", "Urgent"][finding.urgency]} />${finding.where}${prose(finding.title, finding.zone)}</h3>
      ${finding.what !== finding.title && html`<p>${prose(sentence(finding.what), finding.zone)}</p>`}
      <p class="muted">${finding.more ?? prose(sentence(finding.remedy), finding.zone)}</p>
      ${finding.alert && html`<${Standing} finding=${{ label: finding.title, ...finding }} zone=${finding.zone} onAcknowledge=${mayAcknowledge(finding) && (() => choose(finding))} />`}
    </li>`)}
  </ul>`}
  ${chosen && html`<${Acknowledge} finding=${chosen} zone=${chosen.zone} me=${me} onClose=${() => choose(null)} />`}`;
}
