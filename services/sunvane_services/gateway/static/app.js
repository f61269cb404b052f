// Routing between the pages, and refreshing the one that is shown.
"use strict";

const PAGES = { fleet: fleetPage, forecast: forecastPage, verification: verificationPage };
const view = { name: "fleet", id: null, data: null, request: 0, changed: false, stream: null, updated: 0 };

function showSite(site) {
  document.title = `${site.name} · Sunvane`;
  $("site-name").textContent = site.name;
  $("site-about").textContent = `${site.kind}, ${figure(site.capacity)} ${site.unit}`;
  $("attention").className = STATES[site.urgency][0];
  $("attention").replaceChildren(...site.attention.map((text) => el("li", {}, text)));
}

function draw() {
  if (!view.data) return;
  const { site, items, simulated } = view.data, now = (site ?? items[0])?.as_of;
  const arriving = $(`${view.name}-page`).hidden;
  $(`${view.name}-page`).hidden = false;
  $("site-head").hidden = !site;
  $("simulated").hidden = !(site?.simulated ?? simulated);
  $("zone").hidden = !site;
  $("clock").textContent = now ? when(seconds(now), site ? zoneOf(site) : "UTC") : "";
  if (site) showSite(site);
  PAGES[view.name].draw(view.data);
  if (arriving) (site ? $("site-name") : $("fleet-page").querySelector("h1")).focus({ preventScroll: true });
}

function report(error) {
  const locked = error?.status === 401, since = view.data ? ` This is how things stood at ${when(view.updated, "UTC")}.` : "";
  $("login").hidden = !locked;
  $("refused").textContent = locked && sessionStorage.getItem("token") ? "That token is not known." : "";
  $("trouble").hidden = !error || locked;
  if (error) $("trouble").textContent = `${error instanceof Refusal ? `Cannot show this: ${error.message}.` : "The server does not answer."}${since}`;
  document.body.classList.toggle("outdated", Boolean(error));
  Object.assign($("link"), error ? { className: "state bad", textContent: "Not updating" } : { className: "state good", textContent: "Live" });
}

async function refresh() {
  const request = ++view.request, { name, id } = view;
  let data, failure;
  try {
    data = await PAGES[name].load(id && await get(pathOf(id)));
  } catch (error) {
    failure = error;
  }
  if (request !== view.request) return; // the user has moved on
  report(failure);
  if (failure) return;
  Object.assign(view, { data, updated: Date.now() / 1000 });
  draw();
  if (!view.stream) listen(id, () => { view.changed = true; }, (view.stream = new AbortController()).signal);
}

function go() {
  const [, name, encoded] = location.hash.match(/^#\/(forecast|verification)\/(.+)/) ?? [null, "fleet"];
  const id = encoded ? new URLSearchParams(`id=${encoded}`).get("id") : null;
  view.stream?.abort();
  Object.assign(view, { name, id, data: null, stream: null });
  document.title = "Sunvane";
  $("site-head").hidden = true;
  for (const page of Object.keys(PAGES)) {
    $(`${page}-page`).hidden = true;
    $(`to-${page}`).ariaCurrent = page === name ? "page" : null;
    if (page !== "fleet") Object.assign($(`to-${page}`), { hidden: !id, href: linkTo(id, page) });
  }
  refresh();
}

// Refreshes after an event, or else twice a minute. A large fleet is slow to list, so it is refreshed less often.
async function keepCurrent() {
  const began = Date.now();
  if (!document.hidden && $("login").hidden && (view.changed || began / 1000 - view.updated > 30)) {
    view.changed = false;
    await refresh().catch(console.error);
  }
  setTimeout(keepCurrent, Math.max(1000, Math.min(10 * (Date.now() - began), 10000)));
}

for (const id of ["theme", "zone"]) {
  $(id).value = localStorage.getItem(id) ?? $(id).value;
  $(id).addEventListener("input", () => {
    localStorage.setItem(id, $(id).value);
    document.documentElement.dataset.theme = $("theme").value;
    draw();
  });
}
document.documentElement.dataset.theme = $("theme").value;
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
for (const id of ["search", "kind", "score", "window"]) $(id).addEventListener("input", draw);
for (const id of ["model", "compare", "earlier", "as-of"]) $(id).addEventListener("change", refresh);
$("values").addEventListener("toggle", draw);
$("more").addEventListener("click", () => { fleetPage.rows += 200; draw(); });
$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  go();
});
for (const container of document.querySelectorAll(".downloads")) {
  const { route } = container.dataset;
  for (const [format, label] of [["csv", "CSV"], ["xlsx", "Excel"], ["parquet", "Parquet"]]) {
    const chosen = () => (route === "forecast" ? { model: $("model").value, as_of: asOf() } : {});
    const onclick = () => download(`${pathOf(view.id)}/${route}`, { format, ...chosen() }).catch(report);
    container.append(el("button", { onclick, ariaLabel: `Download the ${route} as ${label}` }, label));
  }
}
addEventListener("hashchange", go);
go();
setTimeout(keepCurrent, 1000);
