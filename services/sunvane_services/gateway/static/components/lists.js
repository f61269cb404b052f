// Long lists that the server searches, sorts and pages. Each choice is a name in the address.
//   const search = useSettled(params.search)                      the text, once typing has paused
//   <${Search} label="Find a site" value=${params.search} resets=${{ after: null }} />
//   { head: sortable("Capacity", "-capacity", params.sort), … }   a column's heading, and its first order
//   <${Pager} what="sites" name="after" page=${page} size=${25} />   `page` is from `getPage`
//   <${StateTiles} counts=${totals.states} chosen=${params.state} resets=${{ after: null }} />
import { get } from "../core/api.js";
import { addStyles, html, useEffect, useState } from "../core/html.js";
import { setParams } from "../core/router.js";
import { moment } from "../core/time.js";
import { fixed } from "../core/words.js";
import { State } from "./layout.js";

addStyles(import.meta.resolve("./lists.css"));

const TYPING_PAUSE = 200; // milliseconds
export const STATES = {
  urgent: { label: "Urgent", tone: "bad" },
  check: { label: "Check", tone: "warn" },
  limited: { label: "Limited", tone: "limited" },
  waiting: { label: "Waiting", tone: "muted" },
  well: { label: "Well", tone: "good" },
};

export const StateName = ({ state }) => html`<${State} tone=${STATES[state].tone}>${STATES[state].label}<//>`;

// The server's words, with their times on the zone's clocks and their `names` as code.
export const prose = (text, zone) =>
  text.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g, (time) => moment(time, zone))
    .split(/`([^`]+)`/).map((piece, i) => (i % 2 ? html`<code>${piece}</code>` : piece));

// Where the list has become shorter than the address says, this gives its last page.
export async function getPage(path, query, start, limit) {
  const after = Math.max(Math.floor(Number(start)) || 0, 0), page = await get(path, { ...query, after, limit });
  if (page.items.length || !after) return { ...page, after };
  return getPage(path, query, Math.min(Math.floor(((page.matches ?? 0) - 1) / limit) * limit, after - 1), limit);
}

export function useSettled(text) {
  const [settled, settle] = useState(text);
  useEffect(() => {
    const timer = setTimeout(() => settle(text), TYPING_PAUSE);
    return () => clearTimeout(timer);
  }, [text]);
  return settled;
}

export const Search = ({ label, value = "", resets }) =>
  html`<input id="search" type="search" maxlength="200" placeholder=${label} aria-label=${label} value=${value}
    onInput=${({ target }) => setParams({ search: target.value, ...resets }, { replace: true })} />`;

export function sortable(label, first, sort = "state") {
  const name = first.replace("-", ""), sorted = sort.replace("-", "") === name, falling = sort.startsWith("-");
  const next = !sorted ? first : falling ? name : `-${name}`;
  return html`<button class="sort" aria-label="${label}: ${sorted ? `sorted ${falling ? "descending" : "ascending"}, reverse` : "sort"}"
    data-order=${sorted ? (falling ? "↓" : "↑") : undefined} onClick=${() => setParams({ sort: next, after: null })}>${label}</button>`;
}

export function Pager({ what, name, page: { after, items, matches, next }, size }) {
  if (!after && !next) return null;
  // `aria-disabled`, because a button that is disabled at the last page would lose the focus.
  const button = (label, to, possible) =>
    html`<button aria-label="${label} ${what}" aria-disabled=${!possible} onClick=${() => possible && setParams({ [name]: to || null })}>${label}</button>`;
  return html`<div class="pager">
    <span class="muted" role="status">${fixed(after + 1, 0)}–${fixed(after + items.length, 0)}${matches != null && ` of ${fixed(matches, 0)}`}</span>
    ${after > size && button("First", 0, true)}${button("Previous", Math.max(after - size, 0), after > 0)}${button("Next", next, next)}
  </div>`;
}

export const StateTiles = ({ counts, notes, chosen, resets }) =>
  Object.entries(counts).map(([state, count]) =>
    html`<button class="card tile" data-state=${state} aria-pressed=${state === chosen} onClick=${() => setParams({ state: state !== chosen && state, ...resets })}>
      <${StateName} state=${state} /><strong class=${count ? undefined : "muted"}>${fixed(count, 0)}</strong><span class="note">${notes[state]}</span>
    </button>`);
