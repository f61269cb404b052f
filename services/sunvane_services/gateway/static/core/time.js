// Times as numbers and as text. In the pages a time is seconds since 1970; the API's are ISO text, and
// every function here takes either. A step is stamped with its end, so show it with `interval`, or
// under a heading that says "Interval end".
//   moment(t, zone)           "26 Oct, 02:00 CEST"
//   interval(end, step, zone) "26 Oct, 02:00 CEST – 02:00 CET", or "27 Oct, 09:00–09:15 CET"
//   dayOf(t, zone)            "2025-10-26"      dayName("2025-10-26")  "Sun 26 Oct"
//   duration(5400)            "1 h 30 min"      age(site, t)  "2 h", by the site's clock
// The zone arithmetic is in shared/charts.js, which the report uses too.

export const MINUTE = 60, HOUR = 3600, DAY = 86400;

export const seconds = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);
export const iso = (time) => new Date(Math.round(seconds(time)) * 1000).toISOString().replace(".000", "");
export const moment = (time, zone) => (time == null ? "–" : when(seconds(time), zone));
export const clockTime = (time, zone) => clockParts(seconds(time), zone).clock;
export const dayOf = (time, zone) => iso(wallTime(seconds(time), zone)).slice(0, 10);
export const addDays = (day, count) => iso(seconds(day) + count * DAY).slice(0, 10);

// Where the clocks skip midnight, the day starts an hour later.
export const dayStart = (day, zone) => momentsAt(seconds(day), zone)[0] ?? momentsAt(seconds(day) + HOUR, zone)[0];

export function dayName(day) {
  const { weekday, date } = clockParts(seconds(day), "UTC");
  return `${weekday} ${date}`;
}

// With `dated` false, the day is left out, for a table of one day.
export function interval(end, step, zone, dated = true) {
  const times = [seconds(end) - step, seconds(end)], [from, to] = times.map((time) => clockParts(time, zone));
  const [before, after] = times.map((time) => zoneName(time, zone)), until = to.clock === "00:00" ? "24:00" : to.clock;
  return (dated ? `${from.date}, ` : "") + (before === after ? `${from.clock}–${until} ${after}` : `${from.clock} ${before} – ${until} ${after}`);
}

export function duration(length) {
  const minutes = Math.floor(Math.abs(length) / MINUTE), hours = Math.floor(minutes / 60);
  const parts = hours >= 48 ? [[Math.floor(hours / 24), "d"], [hours % 24, "h"]] : [[hours, "h"], [minutes % 60, "min"]];
  return parts.filter(([count]) => count).map((part) => part.join(" ")).join(" ") || "0 min";
}

export function age(site, time) {
  if (!time) return "none";
  const minutes = Math.max(0, Math.round((seconds(site.as_of) - seconds(time)) / MINUTE));
  return minutes < 60 ? `${minutes} min` : minutes < 72 * 60 ? `${Math.round(minutes / 60)} h` : `${Math.round(minutes / 1440)} d`;
}

// A time in the address, which must say its zone. Null if it is absent or is none.
export function timeParam(text) {
  const time = /(Z|[-+]\d\d:\d\d)$/.test(text ?? "") ? seconds(text) : NaN;
  return time > 0 && time < 2 ** 33 ? time : null;
}
