// The vendors and models that `combined` pools, and how far it trusts each.
import { Card } from "../../components/layout.js";
import { Table } from "../../components/table.js";
import { html } from "../../core/html.js";
import { percent, signed } from "../../core/words.js";

export function Weights({ weights }) {
  if (!weights) return null;
  const inputs = weights.filter(({ lead }) => lead === "all").sort((a, b) => b.weight - a.weight);
  const bands = [...new Set(weights.map(({ lead }) => lead))].filter((lead) => lead !== "all");
  const weightAt = (input, band) => weights.find((each) => each.input === input && each.lead === band)?.weight;
  return html`<${Card} title="Vendors and their weights">
    <p class="muted">Each input's share of combined, by lead. "Loss without it" is how much higher the pinball loss of the last four weeks would have been without that vendor.</p>
    <${Table} id="weights" label="Weights" rows=${inputs} rowKey=${({ input }) => input} columns=${[
      { head: "Input", cell: ({ input }) => html`<span class="swatch" style=${{ background: modelColour(input) }} />${input}` },
      { head: "All leads", number: true, cell: ({ weight }) => html`<b>${percent(weight, 0)}</b>` },
      { head: "Loss without it", number: true, cell: ({ loss_without }) => signed(loss_without, percent) },
      ...bands.map((band) => ({ head: band, number: true, cell: ({ input }) => percent(weightAt(input, band), 0) })),
    ]} />
  <//>`;
}
