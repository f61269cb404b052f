// The fleet, with what needs attention first.
"use strict";

const fleetPage = {
  rows: 50,

  load: () => getAll("sites", { limit: 5000 }),

  draw({ items }) {
    this.drawTiles(items);
    const search = $("search").value.trim().toLowerCase(), kind = $("kind").value;
    const matches = items.filter((site) => (!kind || site.kind === kind) && `${site.id} ${site.name}`.toLowerCase().includes(search));
    matches.sort((a, b) => b.urgency - a.urgency || b.members.length - a.members.length);
    const heads = ["State", "Site", "Capacity", "Next day", "Weather age", "Meter age", "CRPS, 7 days"];
    showTable($("sites"), heads, matches.slice(0, this.rows).map(this.cells), 2, "No site matches.");
    $("count").textContent = `${Math.min(this.rows, matches.length)} of ${matches.length}`;
    $("more").hidden = matches.length <= this.rows;
  },

  cells(site) {
    const [className, state] = STATES[site.urgency], energy = site.next_day_energy;
    const bar = el("span", { className: "share", title: "Share of capacity" });
    bar.style.setProperty("--share", `${100 * (energy ?? 0) / 24 / site.capacity}%`);
    const kind = site.members.length ? `portfolio of ${site.members.length}` : site.kind;
    return [
      el("span", { className: `state ${className}` }, state),
      [el("a", { href: linkTo(site.id) }, site.name), el("small", {}, [kind, ...site.attention].join(" · "))],
      `${figure(site.capacity)} ${site.unit}`,
      [energy == null ? "–" : `${figure(energy)} ${site.unit}h`, bar],
      age(site, site.weather_run), age(site, site.last_reading), percent(site.ncrps),
    ];
  },

  drawTiles(items) {
    const plants = items.filter((site) => !site.members.length), known = plants.filter((site) => site.next_day_energy != null);
    const sum = (sites, field) => sites.reduce((total, site) => total + site[field] * MEGAWATTS[site.unit], 0);
    const oldest = (label, field) => {
      const [site] = plants.filter((plant) => plant[field]).sort((a, b) => seconds(a[field]) - seconds(b[field]));
      const without = plants.filter((plant) => !plant[field]).length;
      return tile(label, site ? age(site, site[field]) : "–", without ? `${without} with none yet` : site?.name ?? "");
    };
    const troubled = items.filter((site) => site.urgency), urgent = items.filter((site) => site.urgency > 1).length;
    $("fleet-tiles").replaceChildren(
      tile("Need attention", `${troubled.length} of ${items.length}`, `${urgent} urgent`, STATES[urgent ? 2 : Number(troubled.length > 0)][0]),
      tile("Next local day", known.length ? `${figure(sum(known, "next_day_energy"))} MWh` : "–", `${known.length} of ${plants.length} sites, ${figure(sum(known, "capacity"))} MW`),
      oldest("Oldest weather run", "weather_run"), oldest("Oldest last reading", "last_reading"),
    );
  },
};
