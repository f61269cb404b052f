// What the site earned, by day or by month.
import { Downloads, Select } from "../../components/form.js";
import { Card } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { get, sitePath } from "../../core/api.js";
import { html } from "../../core/html.js";
import { useLive } from "../../core/live.js";
import { linkTo, setParams } from "../../core/router.js";
import { addDays, dayName, dayOf } from "../../core/time.js";
import { fixed, signed } from "../../core/words.js";

const DAYS_SHOWN = 62;
const REASONS = { no_bid: "without a bid", no_reading: "without a reading", no_price: "without a price" };

function coverage(money) {
  const notes = Object.entries(REASONS).filter(([name]) => money[name]).map(([name, words]) => `${money[name]} ${words}`);
  if (money.estimated) notes.push(`${money.estimated} estimated`);
  return html`${money.settled} of ${money.steps}${notes.length > 0 && html`<small>${notes.join(", ")}</small>`}`;
}

export function Money({ site, desk, by }) {
  const path = `${sitePath(site.id)}/money`, from = by === "day" ? addDays(dayOf(desk.now, desk.timezone), -DAYS_SHOWN) : null;
  const { data } = useLive(async () => ({ ...(await get(path, { by, from })), from }), [by]);
  if (!data) return null;
  const { total, items, currency } = data, amount = (value) => fixed(value, 0);
  const column = (head, cell) => ({ head, cell, foot: cell(total), number: true });
  const period = ({ period }) => (data.by === "day" ? html`<a href=${linkTo("desk", site.id, { day: period })}>${dayName(period)}</a>` : period);
  return html`<${Card} id="money" title=${currency ? `Money (${currency})` : "Money"} controls=${html`
      <${Select} label="By" value=${by} options=${[["day", "Day"], ["month", "Month"]]} onChange=${(by) => setParams({ by: by === "month" && by })} />
      <${Downloads} what="the money" path=${path} query=${{ by: data.by, from: data.from }} formats=${[["csv", "CSV"], ["xlsx", "Excel"]]} />`}>
    <${Table} id="money-table" label="Money by ${data.by}" rows=${items.toReversed()} empty="Nothing is settled yet. A step needs a bid, a reading and its prices." columns=${[
      { head: data.by === "day" ? "Day" : "Month", cell: period, foot: "Total" },
      column("Revenue", (money) => amount(money.revenue)),
      column("Imbalance cost", (money) => amount(money.imbalance_cost)),
      column("Gap to perfect foresight", (money) => amount(money.gap_to_perfect)),
      column("Gain from trades", (money) => signed(money.trading_gain, amount)),
      ...Object.keys(total.vendors).map((name) => column(`Gain over ${name}`, (money) => signed(money.vendors[name]?.gain, amount))),
      column("Steps settled", coverage),
    ]} />
  <//>`;
}
