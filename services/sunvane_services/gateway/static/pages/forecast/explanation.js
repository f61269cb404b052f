// What each input adds to one step. The server makes the forecast dozens of times for this, so it is
// asked only on request. The address holds the step and the issue time, so a newer forecast does not ask again.
import { Select } from "../../components/form.js";
import { Card } from "../../components/layout.js";
import { prose } from "../../components/lists.js";
import { Table } from "../../components/table.js";
import { call, sitePath } from "../../core/api.js";
import { html, useLayoutEffect, useState } from "../../core/html.js";
import { setParams } from "../../core/router.js";
import { interval, iso, moment, seconds, timeParam } from "../../core/time.js";
import { number, power, sentence, signed } from "../../core/words.js";

const TIMEOUT = 60000; // milliseconds

function useExplanation(site, pinned, end) {
  const [attempt, setAttempt] = useState(0), key = JSON.stringify([pinned, end, attempt]), [answer, setAnswer] = useState({});
  useLayoutEffect(() => {
    let wanted = true;
    if (end) {
      call(`${sitePath(site.id)}/explanation`, { ...pinned, valid_time: iso(end) }, (response) => response.json(), { signal: AbortSignal.timeout(TIMEOUT) })
        .then((why) => ({ why }), (error) => ({ error })).then((outcome) => wanted && setAnswer({ key, ...outcome }));
    }
    return () => { wanted = false; };
  }, [key]);
  return { ...(answer.key === key && answer), again: () => setAttempt(attempt + 1) };
}

function Effects({ id, site, effects, mean, title, reference, baseline }) {
  const amount = (value) => power(value, site), seen = effects.inputs.filter(({ effect }) => /[1-9]/.test(amount(effect)));
  const rows = [
    { name: baseline, text: amount(effects.baseline) },
    ...seen.map((each) => ({ ...each, name: each.input === "other" ? "all else" : each.input, text: signed(each.effect, amount) })),
  ];
  const weather = (value) => (value == null ? "" : number(value));
  return html`<${Table} id=${id} label=${title} rows=${rows} columns=${[
    { head: title, cell: ({ name }) => name, foot: "Available power" },
    { head: reference, number: true, cell: (row) => weather(row.reference) },
    { head: "Now", number: true, cell: (row) => weather(row.actual) },
    { head: site.unit, number: true, cell: ({ text }) => text, foot: amount(mean) },
  ]} />`;
}

function Answer({ site, why: { level, change, mean, published } }) {
  if (!level.inputs.length) return html`<p>The model gave no value here, so a fallback stood in and no input moved it.</p>`;
  return html`
    ${power(mean, site) !== power(published, site) && html`<p class="warn">
      ${power(published, site)} ${site.unit} was published. Worked out again it is ${power(mean, site)}: settings may have changed since, or a weather source was stale.</p>`}
    ${change && html`<${Effects} id="why-changed" site=${site} effects=${change} mean=${mean} title="What changed it" reference="Before" baseline="With the previous run" />`}
    <${Effects} id="why-level" site=${site} effects=${level} mean=${mean} title="What makes it up" reference="Usual" baseline="With usual inputs" />`;
}

export function Explanation({ site, zone, pinned, explain, suggested, series: { step, lines: [{ time }] } }) {
  const [asked, issue] = (explain ?? "").split("_").map(timeParam), end = issue && asked, ends = end && !time.includes(end) ? [end, ...time] : time;
  const { why, error, again } = useExplanation(site, { model: pinned.model, as_of: issue && iso(issue) }, end);
  const choose = (chosen) => setParams({ explain: chosen && `${iso(Number(chosen))}_${pinned.as_of}` }, { replace: Boolean(end) });
  return html`<${Card} id="why" title="Why" controls=${html`<${Select} label="Step" value=${end ?? ""} onChange=${choose}
      options=${[["", "Choose one"], ...ends.map((each) => [each, interval(each, step, zone)])]} />`}>
    <div class="explanation" aria-live="polite">
      ${end && issue !== seconds(pinned.as_of) && html`<p class="warn">This explains the forecast of ${moment(issue, zone)}.
        ${time.includes(end) && html` <button onClick=${() => choose(end)}>Explain the one above</button>`}</p>`}
      ${!end ? html`<p class="muted">See how much each weather variable and the readings add to one step, and to its change.</p>
          ${suggested && html`<button onClick=${() => choose(suggested)}>Explain the largest change</button>`}`
        : why ? html`<${Answer} site=${site} why=${why} />`
        : error ? html`<p class="problem">${prose(sentence(error.message), zone)}</p>${error.status !== 422 && html`<button onClick=${again}>Try again</button>`}`
        : html`<p class="muted">Working it out…</p>`}
    </div>
  <//>`;
}
