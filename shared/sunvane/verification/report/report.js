function drawAll(target, charts, order) {
  const places = charts.map(() => el("div"));
  for (const old of target.querySelectorAll("section > div")) old.chart?.destroy();
  target.replaceChildren(...charts.map((chart, i) => el("section", { className: "card" },
    el("h2", {}, chart.title), el("p", { className: "muted" }, chart.note), places[i])));
  charts.forEach((chart, i) => lineChart(places[i], chart.lines, { ...chart, order }));
}

function draw(event) {
  const index = $("site").selectedIndex, site = sites[index], changed = event?.target.id ?? "site";
  if (changed === "site") {
    document.querySelectorAll(".site").forEach((section, i) => { section.hidden = i !== index; });
    drawAll($("comparisons"), site.charts, site.order);
    fill($("model"), site.order);
  }
  const model = site.models[$("model").value];
  if (changed !== "issue") drawAll($("details"), model?.charts ?? [], site.order);
  if (!model) return noChart($("fan"), "Nothing was scored here.");
  fill($("issue"), model.examples.map((example) => stamp(example.issue)));
  const example = model.examples[$("issue").selectedIndex];
  fanChart($("fan"), example, { time: example.time, power: example.measured }, site);
}

document.addEventListener("change", draw);
draw();
