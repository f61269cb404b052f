// The tiles at the head of the Desk. They are about the present, whichever day is shown below.
import { Tile, Tiles } from "../../components/layout.js";
import { html, useEffect, useState } from "../../core/html.js";
import { HOUR, addDays, dayName, dayOf, duration, interval, moment, seconds } from "../../core/time.js";
import { count, number, power, signed } from "../../core/words.js";
import { isOpen, stepsOf } from "./position.js";

// It counts on from the server's time, since the browser's clock may be wrong.
function Countdown({ desk, loadedAt, zone }) {
  const [, redraw] = useState();
  useEffect(() => {
    const timer = desk.wall_clock && setInterval(() => redraw({}), 1000);
    return () => clearInterval(timer);
  }, [desk.wall_clock]);
  const left = Math.max(0, Math.round(seconds(desk.next_gate) - seconds(desk.now) - (desk.wall_clock ? (Date.now() - loadedAt) / 1000 : 0)));
  const text = desk.wall_clock && left < HOUR ? `${Math.floor(left / 60)} min ${String(left % 60).padStart(2, "0")} s` : duration(left);
  return html`<${Tile} label="Gate for ${dayName(desk.open_day)}" value=${html`<span role="timer">${left ? text : "Closed"}</span>`}
    tone=${left < HOUR ? "warn" : undefined} note=${`closes ${moment(desk.next_gate, zone)}`} />`;
}

const STAGES = { preview: "a preview: nothing is sold yet", bid: "as frozen at the gate", "no-bid": "the gate closed without one" };

export function Summary({ site, desk, zone, days, loadedAt }) {
  const steps = days.flatMap(stepsOf), hours = desk.step_seconds / HOUR, energy = `${site.unit}h`;
  const sum = (rows, value) => rows.reduce((total, step) => total + hours * value(step), 0);
  const open = steps.filter((step) => isOpen(step, desk) && step.position !== null);
  const [long, short] = [Math.max, Math.min].map((side) => sum(open, (step) => side(step.position, 0)));
  const coming = steps.filter((step) => step.stage !== "preview" && step.end > seconds(desk.now) && step.position !== null);
  const largest = coming.reduce((best, step) => (best && Math.abs(best.position) >= Math.abs(step.position) ? best : step), null);
  const over = desk.position_limit && Math.abs(largest?.position) > desk.position_limit;
  const tomorrow = days.find(({ day }) => day === addDays(dayOf(desk.now, desk.timezone), 1));
  const bids = stepsOf(tomorrow), complete = bids.length > 0 && bids.every(({ bid }) => bid !== null), stage = tomorrow.position?.stage;
  return html`<${Tiles} id="desk-tiles">
    <${Countdown} desk=${desk} loadedAt=${loadedAt} zone=${zone} />
    <${Tile} label="Bid for ${dayName(tomorrow.day)}" value=${complete ? `${number(sum(bids, ({ bid }) => bid))} ${energy}` : "None"}
      tone=${complete ? undefined : stage === "no-bid" ? "bad" : "warn"} note=${stage === "preview" && !complete ? "some steps rest on no data" : STAGES[stage] ?? "no forecast reaches it"} />
    <${Tile} label="Open position" value=${open.length ? `${signed(long + short)} ${energy}` : "–"}
      note=${open.length ? `${number(long)} long, ${number(-short)} short, in ${count(open.length, "step")}` : "no step can be traded"} />
    <${Tile} label="Largest position" value=${largest ? `${signed(largest.position, (value) => power(value, site))} ${site.unit}` : "–"} tone=${over ? "bad" : undefined}
      note=${largest && interval(largest.end, desk.step_seconds, zone) + (over ? `, over the limit of ${number(desk.position_limit)}` : "")} />
  <//>`;
}
