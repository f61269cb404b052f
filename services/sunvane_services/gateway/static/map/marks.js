// The map's geometry. Places are in Mercator's projection, in degrees of longitude, with y to the south.
// A view is {x, y, scale}: its middle, and the pixels to a degree.
const RADIANS = Math.PI / 180, MAX_LATITUDE = 85;
const MARGIN = 44, APART = 38; // pixels: around a fitted view, and between two marks
export const MIN_SCALE = 0.7, MAX_SCALE = 8000;
export const WORST_FIRST = ["urgent", "check", "limited", "well"];

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const yOf = (latitude) => -Math.asinh(Math.tan(clamp(latitude, -MAX_LATITUDE, MAX_LATITUDE) * RADIANS)) / RADIANS;
export const latitudeOf = (y) => Math.atan(Math.sinh(-y * RADIANS)) / RADIANS;
export const wrapped = (degrees) => degrees - 360 * Math.round(degrees / 360);

export const sitesOf = (places) => places.id.map((id, i) => ({ id, name: places.name[i], state: places.state[i], x: places.longitude[i], y: yOf(places.latitude[i]) }));

// The view that holds all the sites. It leaves out the widest gap, so it may cross the 180th meridian.
export function fitted(sites, { width, height }, maxScale) {
  if (!sites.length) return { x: 10, y: -25, scale: width / 360 };
  const xs = Float64Array.from(sites, (site) => site.x).sort(), ys = Float64Array.from(sites, (site) => site.y).sort();
  let west = xs[0], span = xs.at(-1) - xs[0];
  for (let i = 1; i < xs.length; i++) if (360 - (xs[i] - xs[i - 1]) < span) [west, span] = [xs[i], 360 - (xs[i] - xs[i - 1])];
  const scale = Math.min((width - 2 * MARGIN) / span, (height - 2 * MARGIN) / (ys.at(-1) - ys[0]), maxScale);
  return { x: wrapped(west + span / 2), y: (ys[0] + ys.at(-1)) / 2, scale: Math.max(scale, MIN_SCALE) };
}

// Sites that would overlap share a mark, which stands at the first of them. So no two marks are
// closer than APART, and their number is bounded by the map's size.
export function grouped(sites, scale) {
  const cells = new Map(), marks = [], size = APART / scale;
  for (const site of sites) {
    const column = Math.floor(site.x / size), row = Math.floor(site.y / size), key = (i, j) => (column + i) * 1e6 + row + j;
    let nearest = null, distance = size;
    for (let i = -1; i <= 1; i++) for (let j = -1; j <= 1; j++) for (const mark of cells.get(key(i, j)) ?? []) {
      const apart = Math.hypot(mark.x - site.x, mark.y - site.y);
      if (apart < distance) [nearest, distance] = [mark, apart];
    }
    if (!nearest) {
      marks.push((nearest = { id: site.id, x: site.x, y: site.y, sites: [], counts: {} }));
      cells.set(key(0, 0), [...(cells.get(key(0, 0)) ?? []), nearest]);
    }
    nearest.sites.push(site);
    nearest.counts[site.state] = (nearest.counts[site.state] ?? 0) + 1;
  }
  for (const mark of marks) mark.state = WORST_FIRST.find((state) => mark.counts[state]);
  return marks.sort((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state) || a.x - b.x);
}

// Those in view, each with its place in pixels.
export const inView = (marks, view, { width, height }) =>
  marks.map((mark) => ({ ...mark, left: width / 2 + wrapped(mark.x - view.x) * view.scale, top: height / 2 + (mark.y - view.y) * view.scale }))
    .filter(({ left, top }) => left >= 0 && left <= width && top >= 0 && top <= height);

// For each mark of a single site that has room for its name, the side that it goes on.
export function nameSides(marks, { width }) {
  const taken = marks.map(({ left, top }) => ({ from: left - 17, to: left + 17, top })), sides = new Map();
  for (const mark of marks.filter(({ sites }) => sites.length === 1)) {
    const { left, top } = mark, length = 7.5 * Math.min(mark.sites[0].name.length, 19);
    const boxes = [{ side: "right", from: left + 17, to: left + 17 + length, top }, { side: "left", from: left - 17 - length, to: left - 17, top }];
    const free = boxes.find(({ from, to }) => from > 0 && to < width && !taken.some((box) => Math.abs(box.top - top) < 22 && box.from < to && box.to > from));
    if (free) sides.set(mark, free.side);
    taken.push(...(free ? [free] : []));
  }
  return sides;
}
