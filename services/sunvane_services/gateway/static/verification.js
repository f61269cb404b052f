// How one site's forecasts have turned out.
"use strict";

const verificationPage = {
  async load(site) {
    const [scores, alerts] = await Promise.all([site.scored && get(`${pathOf(site.id)}/scores`), getAll(`${pathOf(site.id)}/alerts`)]);
    return { site, scores: scores || { rows: [], cumulated: {} }, alerts: alerts.items };
  },

  draw({ site, scores, alerts }) {
    const zone = zoneOf(site), score = $("score").value, rows = scores.rows.filter((row) => row.window === $("window").value);
    const order = [...new Set(["official", ...Object.keys(scores.cumulated)])];
    const byLead = (value) => order.map((label) => {
      const bands = rows.filter((row) => row.model === label && row.lead !== "all" && value(row) != null);
      return { label, x: bands.map((row) => parseInt(row.lead.split("-")[1])), y: bands.map((row) => 100 * value(row)) };
    });
    const x = "Lead band, up to (h)";
    lineChart($("leads"), byLead((row) => row[score] / scores.capacity), { x, y: `${$("score").selectedOptions[0].text} (% of capacity)`, order });
    lineChart($("calibration"), byLead((row) => row.coverage), { x, y: "Readings in the 80% interval (%)", order, ideal: 80 });

    const lines = Object.entries(scores.cumulated).map(([label, { six_hour }]) => {
      const y = Object.values(six_hour), first = Math.max(y.findIndex(Boolean) - 1, 0);
      return { label, x: Object.keys(six_hour).slice(first).map(seconds), y: y.slice(first) };
    });
    const marks = alerts.map((alert) => ({ time: seconds(alert.time), label: `${alert.name} ${alert.state}`, stroke: colour(alert.state === "raised" ? "bad" : "good") }));
    lineChart($("cumulated"), lines.filter((line) => line.y.at(-1) > 0), { time: true, zone, y: "Sum (capacity²)", order, marks });

    const totals = rows.filter((row) => row.lead === "all").sort((a, b) => a.crps - b.crps).map((row) =>
      [row.model, row.n.toLocaleString("en"), ...["bias", "mae", "rmse", "crps"].map((name) => (100 * row[name] / scores.capacity).toFixed(1))]);
    showTable($("totals"), ["Model", "Points", "Bias", "MAE", "RMSE", "CRPS"], totals, 1, "Nothing has been scored yet.");
    const history = alerts.slice(-200).reverse().map((alert) =>
      [when(seconds(alert.time), zone), el("span", { className: `state ${alert.state === "raised" ? "bad" : "good"}` }, alert.state), `${alert.name} (${alert.subject})`, alert.detail]);
    showTable($("history"), ["Time", "State", "Alert", "Detail"], history, 4, "No alert has been raised.");
  },
};
