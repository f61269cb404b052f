// Refused input, with its reasons. With `named`, each row says which site it is for.
import { html } from "../core/html.js";
import { zoneOf } from "../core/preferences.js";
import { linkTo } from "../core/router.js";
import { moment } from "../core/time.js";
import { Table } from "./table.js";

// A reason quotes the sender's own values, so its times are left as they were sent.
export const Refusals = ({ rows, zone, named }) =>
  html`<${Table} id="refusals" label="Refused input" rows=${rows} empty="Nothing has been refused." columns=${[
    { head: "When", cell: (row) => moment(row.time, zone ?? zoneOf(row)) },
    { head: "Why", wrap: true, cell: (row) => row.reason },
    named && { head: "Site", cell: (row) => (row.site ? html`<a href=${linkTo("status", row.site)}>${row.site}</a>` : "Not known") },
    { head: "From", wrap: true, cell: (row) => row.origin },
  ]} />`;
