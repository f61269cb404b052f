// One site or portfolio: its forecast, its readings and its market day.
"use strict";

const NO_DATA = "No data to forecast from";
const WARNINGS = { storm: "Storm shutdown", icing: "Icing", snow: "Snow cover" };
const timed = (forecast) => ({ ...forecast, time: forecast.valid_time.map(seconds) });
const asOf = () => ($("as-of").value && $("as-of").checkValidity() ? `${$("as-of").value}Z` : null);

const forecastPage = {
  async load(site) {
    fill($("model"), ["official", ...site.issuing]);
    fill($("compare"), ["none", ...site.issuing]);
    const path = pathOf(site.id), model = $("model").value, as_of = asOf(), other = $("compare").value;
    const issued = (name) => get(`${path}/forecast`, { model: name, as_of }).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
    const forecast = site.issue_time && await issued(model);
    if (!forecast) return { site };
    const issue = seconds(forecast.issue_time), ran = site.issuing.includes(forecast.model);
    const [readings, energy, earlier, compared, market] = await Promise.all([
      getAll(`${path}/readings`, { from: isoOf(issue - 2 * DAY), to: isoOf(issue + 3 * DAY) }),
      get(`${path}/energy`, { model, as_of }),
      ran && $("earlier").checked ? get(`${path}/forecasts`, { model: forecast.model, from: isoOf(issue - DAY - HOUR), to: forecast.issue_time }) : { items: [] },
      other !== "none" && issued(other),
      site.market_day && !as_of && get(`${path}/day-ahead`),
    ]);
    return { site, forecast, readings: readings.items, energy, compared, market, earlier: earlier.items.filter((old) => old.weather_run !== forecast.weather_run).slice(-3) };
  },

  draw({ site, forecast, readings, energy, earlier, compared, market }) {
    const zone = zoneOf(site);
    $("members").hidden = !site.members.length;
    replace($("member-links"), ...site.members.map((id) => el("a", { href: linkTo(id) }, id)));
    replace($("attribution"), ...site.attribution.map((credit) => el("p", {}, el("small", {}, ...withLinks(credit)))));
    this.drawMarket(site, market, zone);
    this.drawWarnings(site, forecast?.warnings ?? [], zone);
    if (!forecast) {
      for (const id of ["energy", "about", "steps"]) $(id).replaceChildren();
      return noChart($("fan"), asOf() ? "Nothing had been issued by then." : "No forecast yet. One is issued with the next weather run, or on the hour.");
    }
    const lines = earlier.map((old) => ({ label: `Issued ${when(seconds(old.issue_time), zone)}`, time: timed(old).time, values: old.mean, stroke: `${colour("muted")}99`, width: 1, dash: [5, 4] }));
    if (compared) lines.push({ label: compared.model, time: timed(compared).time, values: compared.mean, stroke: PALETTE[1], width: 2 });
    if (forecast.delivered_quantiles) lines.push({ label: "Delivered", time: timed(forecast).time, values: forecast.delivered_mean, stroke: colour("good"), width: 2 });
    const flagged = readings.filter((reading) => reading.flags.length), ends = (listed) => listed.map((reading) => seconds(reading.interval_end));
    const dots = (label, time, values, stroke) => time.length && lines.push({ label, time, values, stroke, paths: () => null, points: { show: true, size: 7, fill: stroke } });
    const onFallback = (values) => values.filter((_, i) => forecast.fallback[i]);
    dots("Flagged", ends(flagged), flagged.map((reading) => reading.power), colour("bad"));
    dots("Fallback", onFallback(timed(forecast).time), onFallback(forecast.mean), colour("warn"));
    const [time, power] = withGaps({ x: ends(readings), y: readings.map((reading) => reading.power) }, forecast.step_seconds);
    fanChart($("fan"), timed(forecast), { time, power }, site, zone, { lines, height: 380, marks: [{ time: seconds(forecast.issue_time), label: "Issued", stroke: colour("muted") }] });
    $("about").textContent = this.about(forecast, flagged, zone);
    $("energy").replaceChildren(
      forecast.guessed?.[0] ? tile("This step", "–", NO_DATA) : tile("This step", `${figure(forecast.delivered_mean[0])} ${site.unit}`, `until ${when(timed(forecast).time[0], zone)}`),
      ...energy.days.map((day) => this.dayTile(site, day, energy.timezone)),
      tile("Weather age", age(site, site.weather_run), `meter age ${age(site, site.last_reading)}`),
    );
    if (!$("values").open) return;
    const names = ["q10", "q50", "q90"].filter((name) => name in forecast.quantiles);
    const rows = timed(forecast).time.map((end, i) => [when(end, zone), forecast.fallback[i] ?? "", figure(forecast.mean[i]), ...names.map((name) => figure(forecast.quantiles[name][i]))]);
    showTable($("steps"), ["Interval end", "Fallback", `Mean (${site.unit})`, ...names], rows, 2);
  },

  dayTile(site, { day, mean, quantiles: { q10, q90 }, guessed, fallback_share }, timezone) {
    const label = `${dayName(day)}, ${timezone}`;
    if (guessed) return tile(label, "–", NO_DATA);
    const notes = [q10 != null && q90 != null && `80% likely ${figure(q10)} to ${figure(q90)}`, fallback_share && `${Math.ceil(100 * fallback_share)}% on a fallback`];
    return tile(label, `${figure(mean)} ${site.unit}h`, notes.filter(Boolean).join(" · "));
  },

  drawWarnings(site, warnings, zone) {
    $("warnings").hidden = !warnings.length;
    const rows = warnings.map(({ name, start, end, probability, size, validated }) => [
      `${name === "ramp" ? `Ramp ${size > 0 ? "up" : "down"}` : WARNINGS[name]}${validated ? "" : " (not validated)"}`,
      when(seconds(start), zone), when(seconds(end), zone), `${Math.round(100 * probability)}%`, `${size > 0 ? "+" : "−"}${figure(Math.abs(size) * site.capacity)} ${site.unit}`,
    ]);
    showTable($("warning-list"), ["Warning", "From", "To", "Probability", "Size"], rows, 3, "");
  },

  about(forecast, flagged, zone) {
    const fallbacks = forecast.fallback.filter(Boolean), distinct = (values) => [...new Set(values)].join(", ");
    return [
      `${forecast.model} ${forecast.model_version?.slice(0, 8) ?? ""}`.trim(),
      `issued ${when(seconds(forecast.issue_time), zone)}`,
      forecast.weather_run && `${forecast.weather_source} run of ${when(seconds(forecast.weather_run), zone)}`,
      fallbacks.length && `${fallbacks.length} steps fall back: ${distinct(fallbacks)}`,
      flagged.length && `${flagged.length} readings flagged: ${distinct(flagged.flatMap((reading) => reading.flags))}`,
    ].filter(Boolean).join(" · ");
  },

  drawMarket(site, market, zone) {
    $("market").hidden = !site.has_market || Boolean(asOf());
    $("market-about").textContent = market ? `${dayName(market.day)} · gate ${when(seconds(market.gate), zone)} · revision ${market.revision}` : "";
    $("overrides").replaceChildren(...(market?.overrides ?? []).map(({ who, time, why }) => el("li", {}, `${who}, ${when(seconds(time), zone)}: ${why}`)));
    if (!market) return noChart($("market-chart"), site.alerts.find((alert) => alert.name === "no-bid")?.detail ?? "No gate has closed yet.");
    const day = { ...timed(market), mean: market.delivered_mean, quantiles: market.delivered_quantiles ?? market.quantiles };
    const bid = { label: `Bid (${Math.round(100 * market.bid_level)}% quantile)`, time: day.time, values: market.bid, stroke: PALETTE[1], width: 2, paths: uPlot.paths.stepped({ align: -1 }) };
    fanChart($("market-chart"), day, null, site, zone, { lines: [bid], height: 220 });
  },
};
