// The address says which site, model and issue are shown, so links, reload and Back agree with the boxes.
const boxes = ["site", "model", "issue"].map($), root = document.documentElement;
const printMedia = matchMedia("print");
let drawn = {}, opened = [];

function drawAll(target, charts, order) {
  const places = charts.map(() => el("div", { className: "chart" }));
  target.querySelectorAll(".chart").forEach(dropChart);
  target.replaceChildren(...charts.map((chart, i) => el("section", { className: "card" },
    el("h3", {}, chart.title), el("p", { className: "muted" }, chart.note), places[i])));
  charts.forEach((chart, i) => lineChart(places[i], chart.lines, { ...chart, order }));
}

// Fills a box, and selects what the address names, or else the first value. Returns its index.
function choose(box, values) {
  fill(box, values);
  box.selectedIndex = Math.max(values.indexOf(new URLSearchParams(location.hash.slice(1)).get(box.id)), 0);
  return box.selectedIndex;
}

function draw() {
  const index = choose($("site"), sites.map(({ id }) => id)), site = sites[index];
  const model = site.models[choose($("model"), site.order)];
  document.querySelectorAll(".site").forEach((section, i) => { section.hidden = i !== index; });
  if (site !== drawn.site) drawAll($("comparisons"), site.charts, site.order);
  if (model !== drawn.model) drawAll($("details"), model?.charts ?? [], site.order);
  drawn = { site, model };
  const examples = model?.examples ?? [];
  const example = examples[choose($("issue"), examples.map(({ issue }) => stamp(issue)))];
  if (!example) return noChart($("fan"), "Nothing was scored here.");
  fanChart($("fan"), example, { time: example.time, power: example.measured }, site);
}

function drawAgain() {
  drawn = {};
  draw();
}

function setPrinting(printing) {
  if (printing === root.classList.contains("printing")) return;
  root.classList.toggle("printing", printing);
  root.dataset.theme = printing ? "light" : "";
  if (printing) opened = [...document.querySelectorAll("details:not([open])")];
  for (const details of opened) details.open = printing;
  drawAgain();
}

document.addEventListener("change", () => { location.hash = new URLSearchParams(boxes.map(({ id, value }) => [id, value])); });
$("by-site")?.addEventListener("click", ({ target }) => target.closest("a") && $("site").parentElement.scrollIntoView());
addEventListener("hashchange", draw);
addEventListener("beforeprint", () => setPrinting(true));
addEventListener("afterprint", () => setPrinting(printMedia.matches));
printMedia.addEventListener("change", () => setPrinting(printMedia.matches));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawAgain);
draw();
