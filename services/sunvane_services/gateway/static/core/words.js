// Numbers as text. Each gives a dash for null.
//   number(1234.5)  "1,235"         three digits or the whole part, for tiles
//   power(8.126, site)  "8.13"      four digits of the site's capacity, so that a column lines up
//   exact(8.12625)  "8.12625"       every digit, for bids and whatever else is traded on
//   fixed(-3.5, 2)  "-3.50"         signed(3.5, fixed)  "+3.50"         percent(0.123)  "12.3%"
import { html } from "./html.js";

export const MEGAWATTS = { W: 1e-6, kW: 1e-3, MW: 1, GW: 1e3 };

const formats = new Map();

function formatted(value, minimumFractionDigits, maximumFractionDigits) {
  const key = `${minimumFractionDigits} ${maximumFractionDigits}`;
  if (!formats.has(key)) formats.set(key, new Intl.NumberFormat("en", { minimumFractionDigits, maximumFractionDigits, signDisplay: "negative" }));
  return Number.isFinite(value) ? formats.get(key).format(value) : "–";
}

export const number = figure;
export const fixed = (value, decimals = 2) => formatted(value, decimals, decimals);
export const exact = (value) => formatted(value, 0, 12);
export const power = (value, { capacity }) => fixed(value, Math.min(Math.max(3 - Math.floor(Math.log10(capacity)), 0), 9));
export const percent = (share, decimals = 1) => (Number.isFinite(share) ? `${fixed(100 * share, decimals)}%` : "–");
export const signed = (value, format = number) => (value > 0 && /[1-9]/.test(format(value)) ? `+${format(value)}` : format(value));
export const count = (n, noun) => `${fixed(n, 0)} ${noun}${n === 1 ? "" : "s"}`;
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?!]$/.test(text) ? "" : "."}`;

// Text in which each https address is a link.
export const withLinks = (text) =>
  text.split(/(https:\/\/[^\s),]*[^\s),.])/).map((piece, i) => (i % 2 ? html`<a href=${piece} rel="noreferrer">${piece}</a>` : piece));
