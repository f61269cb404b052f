// A table whose headings and first column stay in view, and which scrolls by keyboard.
//   html`<${Table} label="Bids" rows=${steps} rowKey=${(step) => step.end} empty="No bid yet." columns=${[
//     { head: "Interval", cell: (step) => interval(step.end, 3600, zone) },
//     { head: "Bid (MW)", cell: (step) => exact(step.bid), number: true },
//     hasPrices && { head: "Why", cell: (step) => step.why, wrap: true },
//   ]} />`
// The first column names the row. `wrap` is for prose. A column's `foot` goes in a row of totals.
// `rowClass(row)` may give "current", "past" or the page's own; the table opens at its "current" row.
import { html, useLayoutEffect, useRef } from "../core/html.js";

export function Table({ label, columns, rows, rowKey = (_, i) => i, rowClass, empty = "Nothing to show.", id }) {
  const frame = useRef(), shown = columns.filter(Boolean);
  useLayoutEffect(() => {
    const current = frame.current?.querySelector("tr.current");
    if (current) frame.current.scrollTop = current.offsetTop - frame.current.clientHeight / 3;
  }, [rows.length > 0]);
  if (!rows.length) return html`<p class="empty" id=${id}>${empty}</p>`;
  const style = (column) => (column.number ? "n" : column.wrap ? "wrap" : undefined);
  const cells = (content) => shown.map((column, i) =>
    (i ? html`<td class=${style(column)}>${content(column)}</td>` : html`<th scope="row" class=${style(column)}>${content(column)}</th>`));
  return html`<div class="table" id=${id} ref=${frame} role="region" aria-label=${label} tabindex="0"><table>
    <thead><tr>${shown.map((column) => html`<th scope="col" class=${style(column)}>${column.head}</th>`)}</tr></thead>
    <tbody>${rows.map((row, i) => html`<tr key=${rowKey(row, i)} class=${rowClass?.(row)}>${cells((column) => column.cell(row, i))}</tr>`)}</tbody>
    ${shown.some((column) => column.foot != null) && html`<tfoot><tr>${cells((column) => column.foot)}</tr></tfoot>`}
  </table></div>`;
}
