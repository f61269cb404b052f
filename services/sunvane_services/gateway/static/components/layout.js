// The pieces that a page is laid out with.
//   <${Tiles}><${Tile} label="Tomorrow" value="84 MWh" note="…" tone="warn" /><//>
//   <${Card} title="Power" controls=${html`…`}>…<//>     side by side: put cards in <div class="grid">
//   <${State} urgency=${site.urgency} />    or    <${State} tone="good">Cleared<//>
// A tone is "good", "warn" or "bad".
import { html } from "../core/html.js";

export const TONES = ["good", "warn", "bad"];
const STATES = ["Well", "Check", "Urgent"];

export const Tiles = ({ children, id }) => html`<div class="tiles" id=${id}>${children}</div>`;

export const Tile = ({ label, value, note, tone }) =>
  html`<div class="card tile"><span class="label">${label}</span><strong class=${tone}>${value}</strong><span class="note">${note}</span></div>`;

export const Card = ({ title, controls, children, id }) => html`<section class="card" id=${id}>
  <div class="controls"><h2>${title}</h2>${controls}</div>
  ${children}
</section>`;

export const State = ({ urgency, tone = TONES[urgency], children = STATES[urgency] }) => html`<span class="state ${tone}">${children}</span>`;
