// One site for an operator: what is wrong and what to do, its outages, and what was refused.
import { Findings } from "../components/findings.js";
import { Card } from "../components/layout.js";
import { Pager } from "../components/lists.js";
import { DeclareOutage, Outages } from "../components/outages.js";
import { Refusals } from "../components/refusals.js";
import { get, getAll, sitePath } from "../core/api.js";
import { html, useState } from "../core/html.js";
import { useLive } from "../core/live.js";
import { linkTo } from "../core/router.js";

const ENTRIES = 100;

const memberLinks = (ids) => html`See ${ids.map((id, i) => html`${i > 0 && ", "}<a href=${linkTo("status", id)}>${id}</a>`)}.`;

export default function Status({ site, params, me, zone }) {
  const [declaring, declare] = useState(false), isPortfolio = site.members.length > 0;
  const { data } = useLive(async () => {
    const [status, outages] = await Promise.all([get(`${sitePath(site.id)}/status`), isPortfolio ? { items: [] } : getAll(`${sitePath(site.id)}/availability`)]);
    return { ...status, outages: outages.items };
  }, []);
  if (!data) return null;
  const findings = data.findings.map((finding) => ({ ...finding, zone, ...(finding.members.length && { title: finding.what, more: memberLinks(finding.members) }) }));
  const matches = data.outages.length, asked = Math.floor(Number(params.after)), after = asked > 0 && asked < matches ? asked : 0;
  const page = { after, matches, items: data.outages.slice(after, after + ENTRIES), next: after + ENTRIES < matches ? after + ENTRIES : null };
  return html`<${Card} title="What needs attention"><${Findings} id="findings" findings=${findings} me=${me} empty="All is well." /><//>
    <${Card} title="Outages and set points"
      controls=${me.write && !isPortfolio && html`<span class="spacer" /><button class="primary" onClick=${() => declare(true)}>Declare an outage</button>`}>
      ${isPortfolio ? html`<p>They are declared for each site. <a href=${linkTo("", null, { portfolio: site.id })}>Show the members in the control room</a>.</p>`
        : html`<${Outages} site=${site} zone=${zone} entries=${page.items} me=${me} /><${Pager} what="entries" name="after" page=${page} size=${ENTRIES} />`}
    <//>
    <${Card} title="Refused lately"><${Refusals} rows=${data.refused} zone=${zone} /><//>
    ${declaring && html`<${DeclareOutage} site=${site} zone=${zone} onClose=${() => declare(false)} />`}`;
}
