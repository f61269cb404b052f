// The position of each step, with its prices, as a chart and a table.
import { TimeChart } from "../../components/chart.js";
import { Downloads } from "../../components/form.js";
import { Table } from "../../components/table.js";
import { sitePath } from "../../core/api.js";
import { html } from "../../core/html.js";
import { dayName, duration, interval, seconds } from "../../core/time.js";
import { exact, fixed, power, signed } from "../../core/words.js";

const COLUMNS = ["bid", "sold", "forecast", "expected", "position", "change", "trade", "closes_at", "fallback"];
const PRICES = ["price", "price_intraday", "price_long", "price_short"];

// A row for each step of one day. `low` and `high` are the position's 10–90% range.
export function stepsOf({ position, prices }) {
  const overridden = (end) => position.overrides.some((change) =>
    change.valid_time.some((time) => end - position.step_seconds < seconds(time) && end > seconds(time) - (change.step_seconds ?? position.step_seconds)));
  return (position?.valid_time ?? []).map((time, i) => {
    const priced = prices.valid_time.indexOf(time);
    return {
      end: seconds(time), length: position.step_seconds, stage: position.stage, overridden: overridden(seconds(time)),
      low: position.quantiles.q10?.[i] ?? null, high: position.quantiles.q90?.[i] ?? null,
      ...Object.fromEntries([...COLUMNS.map((name) => [name, position[name][i]]), ...PRICES.map((name) => [name, prices[name][priced] ?? null])]),
    };
  });
}

// Steps close between two forecasts too.
export const isOpen = (step, desk) => step.closes_at !== null && seconds(step.closes_at) > seconds(desk.now);

const imbalancePrices = (steps) => (steps.every((step) => step.price_long === step.price_short)
  ? [["Imbalance price", "price_long"]] : [["Price if long", "price_long"], ["Price if short", "price_short"]]);

export function PositionChart({ site, desk, zone, steps }) {
  const time = steps.map(({ end }) => end), values = (value) => steps.map(value);
  const traded = (name) => values((step) => (step.stage === "preview" ? null : step[name]));
  const edge = (name) => values((step) => (step[name] === null ? null : step[name] + step.sold));
  const lines = [
    { label: "Expected", values: values((step) => step.expected), stroke: "accent" },
    steps.some(({ overridden }) => overridden) && { label: "Forecast", values: values((step) => step.forecast), stroke: "accent", width: 1, dash: [2, 3] },
    { label: "Bid", values: values((step) => step.bid), stroke: "muted", width: 1.5, dash: [6, 4], shape: "steps" },
    { label: "Sold", values: traded("sold"), stroke: "ink", width: 1.5, shape: "steps" },
    { label: "Position", values: traded("position"), stroke: "#d6453d", width: 1.5, shape: "steps" },
  ];
  const prices = [
    { label: "Day-ahead price", values: values((step) => step.price), stroke: "#c98a00" },
    { label: "Intraday price", values: values((step) => step.price_intraday), stroke: "#1aa6b0" },
    ...imbalancePrices(steps).map(([label, name], i) => ({ label, values: values((step) => step[name]), stroke: ["#9467bd", "#d65fa8"][i] })),
  ].map((line) => ({ ...line, width: 1.2, shape: "steps" }));
  const known = (listed) => listed.filter((line) => line && line.values.some((value) => value !== null)).map((line) => ({ ...line, time }));
  const bands = steps.some(({ low }) => low !== null) ? [{ label: "10–90%", time, low: edge("low"), high: edge("high") }] : [];
  const shared = { param: "zoom", zone, step: steps[0].length, marks: [{ time: seconds(desk.now), label: "Now" }] };
  return html`<${TimeChart} id="position-chart" ...${shared} y="Power (${site.unit})" format=${(value) => power(value, site)} lines=${known(lines)} bands=${bands} />
    ${known(prices).length > 0 && html`<${TimeChart} id="price-chart" ...${shared} y="Price per MWh" height=${170} format=${fixed} lines=${known(prices)} />`}`;
}

function Trade({ step, desk }) {
  if (step.stage === "preview") return html`<span class="muted">Before the gate</span>`;
  if (step.closes_at === null) return html`<span class="muted">Closed</span>`;
  if (step.trade === null) return html`<span class="warn">No data</span>`;
  const advice = step.trade === 0 ? "None" : `${step.trade > 0 ? "Sell" : "Buy"} ${exact(Math.abs(step.trade))}`;
  return isOpen(step, desk) ? advice : html`<span class="muted">Closed; was: ${advice.toLowerCase()}</span>`;
}

export function PositionTable({ site, desk, zone, steps, days }) {
  const now = seconds(desk.now), rounded = (value) => power(value, site), has = (name) => steps.some((step) => step[name] !== null);
  const traded = (cell) => (step) => (step.stage === "preview" ? "–" : cell(step));
  const position = (step) => html`<span class=${desk.position_limit && Math.abs(step.position) > desk.position_limit && step.end > now ? "over-limit" : undefined}>
    ${signed(step.position, rounded)}</span>`;
  const price = (head, name) => has(name) && { head, cell: (step) => fixed(step[name]), number: true };
  const { currency } = days[0].prices;
  return html`<${Table} id="position-table" label="Position by step" rows=${steps} rowKey=${(step) => step.end}
    rowClass=${(step) => (step.end <= now ? "past" : step.end - step.length <= now ? "current" : undefined)} columns=${[
      { head: "Interval", cell: (step) => interval(step.end, step.length, zone) },
      { head: "Position", cell: traded(position), number: true },
      { head: "To close it", cell: (step) => html`<${Trade} step=${step} desk=${desk} />`, number: true },
      { head: "Expected", cell: (step) => (step.overridden ? html`<b class="warn">${rounded(step.expected)}</b>` : rounded(step.expected)), number: true },
      { head: "Sold", cell: traded((step) => exact(step.sold)), number: true },
      { head: "Bid", cell: (step) => exact(step.bid), number: true },
      { head: "Forecast", cell: (step) => rounded(step.forecast), number: true },
      { head: "Change", cell: (step) => signed(step.change, rounded), number: true },
      has("low") && { head: "Position, 10–90%", cell: traded((step) => (step.low === null ? "–" : `${signed(step.low, rounded)} to ${signed(step.high, rounded)}`)), number: true },
      price("Day-ahead price", "price"), price("Intraday price", "price_intraday"),
      ...imbalancePrices(steps).map(([head, name]) => price(head, name)),
      { head: "Closes in", cell: (step) => (isOpen(step, desk) ? duration(seconds(step.closes_at) - now) : "–"), number: true },
      { head: "Note", cell: (step) => [step.stage === "preview" && "preview", step.overridden && "overridden", step.fallback].filter(Boolean).join(", ") },
    ]} />
    <div class="controls desk-foot">
      <span class="muted">Power in ${site.unit}; prices ${currency ? `in ${currency} ` : ""}per MWh. Above 0 is long. Change is since the forecast before.</span>
      ${days.filter(({ position }) => position).map(({ position: { day, revision } }) => html`<div class="buttons" key=${day}>
        <span class="muted">${dayName(day)}, revision ${revision}</span>
        <${Downloads} what="the position for ${dayName(day)}" path="${sitePath(site.id)}/position" query=${{ day, revision }} formats=${[["csv", "CSV"], ["xlsx", "Excel"]]} />
      </div>`)}
    </div>`;
}
