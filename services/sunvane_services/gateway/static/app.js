"use strict";

const seconds = (text) => Date.parse(text) / 1000;

async function get(path) {
  const response = await fetch(`api/v1/${path}`);
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  return response.json();
}

function drawForecast(site, forecast, readings) {
  $("about").textContent = "";
  if (!forecast) return noChart($("fan"), "No forecast yet. One is issued with the next weather run or on the hour.");
  const fallbacks = forecast.fallback.filter(Boolean);
  $("about").textContent = `${forecast.model}, issued ${stamp(seconds(forecast.issue_time))}`
    + (forecast.weather_run ? ` on the run of ${stamp(seconds(forecast.weather_run))}` : "")
    + (fallbacks.length ? `; ${fallbacks.length} steps fall back (${[...new Set(fallbacks)].join(", ")})` : "");
  const measured = { time: readings.map((r) => seconds(r.interval_end)), power: readings.map((r) => r.power) };
  fanChart($("fan"), { ...forecast, time: forecast.valid_time.map(seconds) }, measured, site);
}

function drawScores(scores) {
  const rows = (scores?.rows ?? []).filter((row) => row.window === $("window").value && row.lead !== "all");
  const lines = [...new Set(rows.map((row) => row.model))].map((label) => {
    const own = rows.filter((row) => row.model === label);
    return { label, x: own.map((row) => parseInt(row.lead.split("-")[1])), y: own.map((row) => 100 * row[$("score").value] / scores.capacity) };
  });
  lineChart($("leads"), lines, { x: "Lead band, up to (h)", y: "% of capacity" });
}

async function refresh() {
  try {
    const fleet = await get("sites");
    $("simulated").hidden = !fleet.simulated;
    fill($("site"), fleet.sites.map((site) => site.id));
    const site = fleet.sites[$("site").selectedIndex], path = `sites/${encodeURIComponent(site.id)}`;
    fill($("model"), ["official", ...site.models]);
    const [forecast, readings, scores] = await Promise.all(
      [`forecast?model=${$("model").value}`, "readings?days=2", "scores"].map((what) => get(`${path}/${what}`)));
    $("clock").textContent = site.clock ? stamp(seconds(site.clock)) : "";
    $("trouble").textContent = site.alerts.map((alert) => `${alert.subject}: ${alert.detail}`).join("; ");
    drawForecast(site, forecast, readings);
    drawScores(scores);
  } catch (error) {
    $("trouble").textContent = `Not updating: ${error.message}`;
  }
}

document.addEventListener("change", refresh);
(async function loop() { await refresh(); setTimeout(loop, 2000); })();
