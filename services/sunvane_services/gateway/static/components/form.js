// Forms and controls. Offer one that writes only if `me.write`.
//   <${Dialog} title="Declare an outage" onClose=${close}>                     open while it is drawn
//     <${Form} submit="Declare" onSubmit=${async (values) => { await post(…); close(); }} onCancel=${close}>
//       <${Field} label="Why" hint="…"><input name="why" required /><//>       `values` has each named input
//       <${TimeInput} label="Start" zone=${zone} value=${start} onChange=${setStart} required />
//   <//><//>
//   <${Action} run=${() => remove(…)}>Cancel<//>                               a button for one call
//   <${Select} label="Model" value=${model} options=${["qr", ["", "None"]]} onChange=${(model) => …} />
//   <${Downloads} what="the bids" path=${path} query=${{ day: shown.day, revision: shown.revision }} />
// What a call throws is shown beside its form or button, and leaves the page's own state alone.
import { download } from "../core/api.js";
import { html, useId, useLayoutEffect, useRef, useState } from "../core/html.js";
import { iso, seconds } from "../core/time.js";
import { sentence } from "../core/words.js";

function useAttempt() {
  const [state, setState] = useState({}), running = useRef(false);
  async function attempt(action) {
    if (running.current) return; // a double click must not send twice
    running.current = true;
    setState({ busy: true });
    try {
      await action();
      setState({});
    } catch (error) {
      setState({ error });
    }
    running.current = false;
  }
  return [attempt, state.busy, state.error && html`<span class="problem" role="alert">${sentence(state.error.message)}</span>`];
}

export function Form({ onSubmit, onCancel, submit, children, id }) {
  const [attempt, busy, problem] = useAttempt();
  const send = (event) => {
    event.preventDefault();
    attempt(() => onSubmit(Object.fromEntries(new FormData(event.target))));
  };
  return html`<form class="form" id=${id} onSubmit=${send}>
    ${children}${problem}
    <div class="buttons">
      <button class="primary" aria-disabled=${busy}>${submit}</button>
      ${onCancel && html`<button type="button" onClick=${onCancel}>Close</button>`}
    </div>
  </form>`;
}

export function Action({ run, children, ...attributes }) {
  const [attempt, busy, problem] = useAttempt();
  return html`<button type="button" aria-disabled=${busy} onClick=${() => attempt(run)} ...${attributes}>${children}</button>${problem}`;
}

export function Dialog({ title, onClose, children }) {
  const dialog = useRef(), heading = useId();
  useLayoutEffect(() => {
    const opener = document.activeElement;
    dialog.current.showModal();
    return () => queueMicrotask(() => opener?.focus());
  }, []);
  return html`<dialog ref=${dialog} class="card" aria-labelledby=${heading} onClose=${onClose}><h2 id=${heading}>${title}</h2>${children}</dialog>`;
}

export const Field = ({ label, hint, children }) =>
  html`<div class="field"><label><span>${label}</span>${children}</label>${hint && html`<small class="muted">${hint}</small>`}</div>`;

// A value that is not among the options, as from an old link, is shown as it is.
export function Select({ label, value, options, onChange, ...attributes }) {
  const id = useId(), pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  if (!pairs.some(([known]) => String(known) === String(value))) pairs.push([value, value]);
  return html`<div class="field"><label for=${id}>${label}</label>
    <select id=${id} value=${value} onChange=${(event) => onChange(event.target.value)} ...${attributes}>
      ${pairs.map(([known, text]) => html`<option key=${known} value=${known}>${text}</option>`)}
    </select></div>`;
}

// A time on the zone's clocks. `onChange` gets seconds, or null while the input names no one moment: it
// is empty, the clocks skip that time, they show it twice and neither has been chosen, or it is after
// `latest`. Its second argument says whether the input has been cleared.
export function TimeInput({ label, zone, value, onChange, latest, ...attributes }) {
  const time = value == null ? null : seconds(value), input = useRef(), id = useId();
  const asText = () => (time === null ? "" : iso(wallTime(time, zone)).slice(0, 16));
  const [typed, setTyped] = useState(null);
  const own = typed?.zone === zone && [typed.time, typed.before].includes(time), text = own ? typed.text : asText();
  const momentsOf = (wall) => (/^(19[7-9]|2[01]\d)\d-/.test(wall) ? momentsAt(seconds(`${wall}Z`), zone) : null);
  const moments = momentsOf(text), chosen = own ? typed.time : time && time - time % 60;
  const tooLate = (moment) => latest != null && moment > seconds(latest);
  const problem = moments?.length === 0 ? "The clocks skip this time." : tooLate(chosen ?? moments?.[0]) ? "That time has not come yet."
    : moments?.length === 2 && !chosen ? "The clocks show this time twice. Choose one." : "";
  useLayoutEffect(() => { input.current.setCustomValidity(problem); });
  useLayoutEffect(() => { setTyped((last) => (last && last.time === time ? { ...last, before: time } : null)); }, [time]);
  const report = (wall, moment) => {
    setTyped({ text: wall, time: moment, before: time, zone });
    onChange(tooLate(moment) ? null : moment, !wall && !input.current.validity.badInput);
  };
  const type = ({ target }) => report(target.value, momentsOf(target.value)?.length === 1 ? momentsOf(target.value)[0] : null);
  return html`<div class="field"><label for=${id}>${label} (${zone})</label>
    <span class="time-input">
      <input id=${id} ref=${input} type="datetime-local" min="1971-01-01T00:00" max="2199-01-01T00:00" value=${text} onInput=${type} ...${attributes} />
      ${moments?.length === 2 && html`<select aria-label="Which ${text.slice(11)}" value=${chosen ?? ""} onChange=${({ target }) => report(text, Number(target.value) || null)}>
        <option value="">Which one?</option>
        ${moments.map((moment, i) => html`<option value=${moment}>${["First", "Second"][i]} (${zoneName(moment, zone)})</option>`)}
      </select>`}
    </span>
    ${problem && html`<small class="problem" role="alert">${problem}</small>`}
  </div>`;
}

const FORMATS = [["csv", "CSV"], ["xlsx", "Excel"], ["parquet", "Parquet"]];

// `query` must pin what is on screen (its issue time, or its day and revision), never "the latest".
export function Downloads({ what, label, path, query, formats = FORMATS }) {
  const [attempt, busy, problem] = useAttempt();
  return html`<div class="downloads" role="group" aria-label="Download ${what}">
    ${label && html`<small class="muted">${label}</small>`}
    ${formats.map(([format, name]) => html`<button type="button" aria-label="Download ${what} as ${name}" aria-disabled=${busy}
      onClick=${() => attempt(() => download(path, { ...query, format }))}>${name}</button>`)}
    ${problem}
  </div>`;
}
