// Charts. The options are those of `timeChart` and `lineChart` in shared/charts.js.
//   html`<${TimeChart} zone=${zone} y="Power (MW)" top=${site.capacity} step=${3600} format=${exact}
//     bands=${[{ label: "10–90%", time, low, high }]}
//     lines=${[{ label: "Bid", time, values, stroke: modelColour("qr"), shape: "steps" }]}
//     marks=${[{ time: gate, label: "Gate" }]} />`
// Times are seconds. The zoom survives updates. With `param="zoom"` it lives in the address under that
// name; without, give the chart a `key` that changes when the zoom should be forgotten.
import { html, useLayoutEffect, useRef, useState } from "../core/html.js";
import { preferences } from "../core/preferences.js";
import { route, setParams } from "../core/router.js";
import { iso, timeParam } from "../core/time.js";

function useZoom(param) {
  const own = useState(null), ends = route.use().params[param]?.split("_").map(timeParam);
  if (!param) return own;
  return [ends?.[0] && ends[0] < ends[1] ? ends : null, (range) => setParams({ [param]: range?.map(iso).join("_") }, { replace: true })];
}

function Chart({ draw, param, id, ...options }) {
  const target = useRef(), [zoom, onZoom] = useZoom(param), { dark } = preferences.use();
  // An update that changes nothing must not interrupt a drag.
  useLayoutEffect(() => { draw(target.current, { ...options, zoom, onZoom }); }, [JSON.stringify([options, zoom, dark])]);
  useLayoutEffect(() => {
    const element = target.current;
    return () => dropChart(element);
  }, []);
  return html`<div class="chart" id=${id}>
    <div ref=${target} class="plot" />
    ${zoom && html`<button class="reset-zoom" onClick=${() => onZoom(null)}>Reset zoom</button>`}
  </div>`;
}

export const TimeChart = (options) => html`<${Chart} draw=${timeChart} ...${options} />`;
export const LineChart = (options) => html`<${Chart} draw=${(target, { lines, ...rest }) => lineChart(target, lines, rest)} ...${options} />`;
