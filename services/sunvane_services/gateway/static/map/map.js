// The fleet on a map that needs no network. The view is `map=LATITUDE,LONGITUDE,SCALE` in the address.
import { Dialog } from "../components/form.js";
import { STATES, StateName } from "../components/lists.js";
import { addStyles, html, useEffect, useLayoutEffect, useMemo, useRef, useState } from "../core/html.js";
import { linkTo, setParams } from "../core/router.js";
import { count, fixed } from "../core/words.js";
import { MAX_SCALE, MIN_SCALE, WORST_FIRST, clamp, fitted, grouped, inView, latitudeOf, nameSides, sitesOf, wrapped, yOf } from "./marks.js";

addStyles(import.meta.resolve("./map.css"));

const OPENING_SCALE = 70; // so that a few close sites are shown with some coast or border
const PAN = 0.3, DRAG_FROM = 4, MOST_NAMED = 60;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const SHAPES = { urgent: "M2.5 2.5h11v11h-11z", check: "M8 1l7.5 13.5h-15z", limited: "M8 .5l7.5 7.5-7.5 7.5-7.5-7.5z", well: "M8 2.5a5.5 5.5 0 110 11 5.5 5.5 0 010-11z" };

function viewIn(text) {
  const [latitude, x, scale] = (text ?? "").split(",").map(Number);
  return [latitude, x, scale].every(Number.isFinite) ? { x: wrapped(x), y: yOf(latitude), scale: clamp(scale, MIN_SCALE, MAX_SCALE) } : null;
}

const show = ({ x, y, scale }, options) =>
  setParams({ map: [latitudeOf(y).toFixed(4), wrapped(x).toFixed(4), Number(clamp(scale, MIN_SCALE, MAX_SCALE).toPrecision(4))].join() }, options);

const describe = ({ sites, counts, state }) => (sites.length === 1 ? `${sites[0].name}: ${STATES[state].label}`
  : `${count(sites.length, "site")}: ${WORST_FIRST.filter((each) => counts[each]).map((each) => `${fixed(counts[each], 0)} ${each}`).join(", ")}`);

const Shape = ({ state }) => html`<svg class="shape ${STATES[state].tone}" viewBox="0 0 16 16" aria-hidden="true"><path d=${SHAPES[state]} /></svg>`;

// A ring in the shares of the states.
function ring({ sites, counts }) {
  let sum = 0;
  const colours = { urgent: "--bad", check: "--warn", limited: "--accent", well: "--good" };
  return `conic-gradient(${WORST_FIRST.map((state) => `var(${colours[state]}) 0 ${(100 * (sum += counts[state] ?? 0)) / sites.length}%`)})`;
}

function Outlines({ view, size: { width, height } }) {
  const [outlines, setOutlines] = useState(null);
  useEffect(() => { fetch(import.meta.resolve("./outlines.json")).then((file) => file.json()).then(setOutlines, () => {}); }, []); // the sites are shown without
  if (!outlines) return null;
  const turns = [-360, 0, 360].filter((turn) => Math.abs(turn - view.x) < 195 + width / 2 / view.scale);
  return html`<svg class="outlines" aria-hidden="true">${turns.map((turn) =>
    html`<g key=${turn} transform="translate(${width / 2 + (turn - view.x) * view.scale} ${height / 2 - view.y * view.scale}) scale(${view.scale / outlines.per_degree})">
      <path class="land" d=${outlines.land} /><path class="borders" d=${outlines.borders} /></g>`)}</svg>`;
}

function useSize(frame) {
  const [size, setSize] = useState(null);
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([{ contentRect: { width, height } }]) => setSize({ width, height }));
    observer.observe(frame.current);
    return () => observer.disconnect();
  }, []);
  return size;
}

// The view while it is dragged, and the handlers for that. The address changes when the drag ends.
function useDrag(view) {
  const [dragged, setDragged] = useState(null), from = useRef();
  const moved = (event) => ({ ...view, x: view.x - (event.clientX - from.current.clientX) / view.scale, y: clamp(view.y - (event.clientY - from.current.clientY) / view.scale, -180, 180) });
  const stop = () => setDragged((from.current = null));
  return [dragged, {
    onPointerDown(event) {
      if (event.button || event.target.closest("a, button")) return;
      from.current = event;
      event.currentTarget.setPointerCapture(event.pointerId);
    },
    onPointerMove: (event) => from.current && Math.hypot(event.clientX - from.current.clientX, event.clientY - from.current.clientY) > DRAG_FROM && setDragged(moved(event)),
    onPointerUp(event) {
      if (dragged) show(moved(event), { replace: true });
      stop();
    },
    onPointerCancel: stop,
  }];
}

export function FleetMap({ places, at }) {
  const frame = useRef(), size = useSize(frame), sites = useMemo(() => sitesOf(places), [places]);
  const whole = useMemo(() => size && fitted(sites, size, OPENING_SCALE), [sites, size]), settled = viewIn(at) ?? whole;
  const [dragged, dragging] = useDrag(settled), view = dragged ?? settled;
  const groups = useMemo(() => (view ? grouped(sites, view.scale) : []), [sites, view?.scale]);
  const marks = size ? inView(groups, view, size) : [], named = marks.length <= MOST_NAMED && size ? nameSides(marks, size) : new Map();
  const [pointed, point] = useState(null), [listed, list] = useState(null);
  const zoom = (factor) => show({ ...view, scale: view.scale * factor }, { replace: true });

  function open(mark) {
    const closer = fitted(mark.sites, size, MAX_SCALE);
    if (view.scale >= MAX_SCALE || grouped(mark.sites, closer.scale).length === 1) return list(mark.sites);
    frame.current.focus(); // the mark is about to go
    show(closer);
  }

  // The marks share the map's one place in the tab order, or a large fleet would have hundreds.
  function onKeyDown(event) {
    const [dx, dy] = ARROWS[event.key] ?? [], factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if ((dx === undefined && !factor) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    const shown = [...frame.current.querySelectorAll(".mark")], now = shown.indexOf(document.activeElement);
    if (!factor && !event.shiftKey) return shown.at(now < 0 ? Math.min(dx + dy, 0) : (now + dx + dy) % shown.length)?.focus({ preventScroll: true });
    frame.current.focus();
    if (factor) zoom(factor);
    else show({ ...view, x: view.x + (dx * PAN * size.width) / view.scale, y: view.y + (dy * PAN * size.height) / view.scale }, { replace: true });
  }

  function onDblClick(event) {
    if (event.target.closest("a, button")) return;
    const { left, top } = frame.current.getBoundingClientRect();
    show({ x: view.x + (event.clientX - left - size.width / 2) / view.scale / 2, y: view.y + (event.clientY - top - size.height / 2) / view.scale / 2, scale: 2 * view.scale }, { replace: true });
  }

  function draw(mark) {
    const [site, ...others] = mark.sites, [enter, leave] = [() => point(mark.id), () => point(null)];
    const shared = { tabindex: -1, "aria-label": describe(mark), "data-state": mark.state, onFocus: enter, onPointerEnter: enter, onBlur: leave, onPointerLeave: leave };
    const style = { left: `${mark.left}px`, top: `${mark.top}px` }, many = mark.sites.length;
    return others.length
      ? html`<button key=${mark.id} class="mark group" style=${{ ...style, background: ring(mark) }} onClick=${() => open(mark)} ...${shared}>
          <span>${many < 1000 ? many : `${fixed(many / 1000, many < 9950 ? 1 : 0)}k`}</span>${mark.state !== "well" && html`<${Shape} state=${mark.state} />`}</button>`
      : html`<a key=${mark.id} class="mark" style=${style} href=${linkTo("status", site.id)} draggable=${false} ...${shared}>
          <${Shape} state=${mark.state} />${named.has(mark) && html`<span class="name ${named.get(mark)}">${site.name}</span>`}</a>`;
  }

  const current = marks.find((mark) => mark.id === pointed), outside = sites.length - marks.reduce((sum, mark) => sum + mark.sites.length, 0);
  return html`<div class="map-frame">
    <div id="map" ref=${frame} role="group" aria-label="Map of the sites" aria-describedby="map-keys" tabindex="0" onKeyDown=${onKeyDown} onDblClick=${onDblClick} ...${dragging}>
      ${size && html`<${Outlines} view=${view} size=${size} />`}${marks.map(draw)}
    </div>
    <div class="map-buttons">
      <button aria-label="Zoom in" onClick=${() => zoom(2)}>+</button><button aria-label="Zoom out" onClick=${() => zoom(0.5)}>−</button>
      <button aria-label="All sites in view" onClick=${() => setParams({ map: null })}>All</button>
    </div>
    ${(current || (size && outside > 0)) && html`<span class="map-caption">${current ? describe(current) : `${count(outside, "site")} out of view`}</span>`}
    <span class="map-credit">Outlines: Natural Earth</span>
    <p id="map-keys">Arrows go from mark to mark, the worst first, and Enter opens one. Shift and an arrow moves the map; + and − zoom.</p>
  </div>
  ${listed && html`<${Dialog} title="${count(listed.length, "site")} at one place" onClose=${() => list(null)}>
    <ul class="lines together">${listed.map((site) => html`<li><a href=${linkTo("status", site.id)}>${site.name}</a><${StateName} state=${site.state} /></li>`)}</ul>
    <button onClick=${() => list(null)}>Close</button><//>`}`;
}
