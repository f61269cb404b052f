// Numbers and times as text, and the tiles and tables that hold them.
"use strict";

const HOUR = 3600, DAY = 86400;
const MEGAWATTS = { W: 1e-6, kW: 1e-3, MW: 1, GW: 1e3 };
const STATES = [["good", "Well"], ["warn", "Check"], ["bad", "Urgent"]];
const seconds = (text) => Date.parse(text) / 1000;
const isoOf = (time) => new Date(time * 1000).toISOString();
const percent = (share) => (share == null ? "–" : `${(100 * share).toFixed(1)}%`);
const zoneOf = (site) => ($("zone").value === "UTC" ? "UTC" : site.timezone);
const linkTo = (id, page = "forecast") => `#/${page}/${encodeURIComponent(id)}`;
const dayName = (day) => new Date(day).toLocaleDateString("en-GB", { timeZone: "UTC", weekday: "short", day: "numeric", month: "short" });

function when(time, zone) {
  const { timeZone, shift } = knownZone(zone);
  const text = new Date((time + shift) * 1000).toLocaleString("en-GB", { timeZone, day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", timeZoneName: shift ? undefined : "short" });
  return shift ? `${text} ${zone}` : text;
}

function age(site, time) {
  if (!time) return "none";
  const minutes = Math.max(0, Math.round((seconds(site.as_of) - seconds(time)) / 60));
  return minutes < 60 ? `${minutes} min` : minutes < 72 * 60 ? `${Math.round(minutes / 60)} h` : `${Math.round(minutes / 1440)} d`;
}

// Text as pieces, in which each https address is a link.
const withLinks = (text) => text.split(/(https:\/\/[^\s),]*[^\s),.])/).map((piece, i) => (i % 2 ? el("a", { href: piece, rel: "noreferrer" }, piece) : piece));

const tile = (label, value, note, className = "") =>
  el("div", { className: "card" }, el("span", {}, label), el("strong", { className }, value), el("span", {}, note));

// The columns from `numbers` on are right-aligned. A link that had the focus keeps it.
function showTable(target, heads, rows, numbers, whyEmpty) {
  if (!rows.length) return target.replaceChildren(el("div", { className: "empty" }, whyEmpty));
  const row = (tag, cells) => el("tr", {}, ...cells.map((cell, i) => el(tag, { className: i < numbers ? "" : "n" }, ...[cell].flat())));
  replace(target, el("table", {}, el("thead", {}, row("th", heads)), el("tbody", {}, ...rows.map((cells) => row("td", cells)))));
}

function replace(target, ...children) {
  const focused = target.contains(document.activeElement) && document.activeElement.href;
  target.replaceChildren(...children);
  if (focused) [...target.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
}
