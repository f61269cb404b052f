// Every view lives in its address: #/PAGE/SITE?name=value. A page gets the names and values as `params`,
// and keeps no choice of its own:
//   setParams({ model: "qr", as_of: null })          null, false or "" removes one; Back undoes it
//   setParams({ search: text }, { replace: true })   for typing: no entry in the history
//   html`<a href=${linkTo("desk", site.id, { day })}>`   a link carries only the params that it is given
import { store } from "./html.js";

function parse() {
  const [, page, encoded, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)/);
  // URLSearchParams decodes, as decodeURIComponent does, but does not throw on a stray %.
  const id = new URLSearchParams(`id=${encoded.replaceAll("&", "%26")}`).get("id") || null;
  return { page, id, params: Object.fromEntries(new URLSearchParams(query)) };
}

export const route = store(parse());
addEventListener("hashchange", () => route.set(parse()));

export function linkTo(page, id = null, params = {}) {
  const given = Object.entries(params).filter(([, value]) => value != null && value !== "" && value !== false);
  const query = String(new URLSearchParams(given)).replaceAll("%3A", ":");
  return `#/${page}${id ? `/${encodeURIComponent(id)}` : ""}${query && `?${query}`}`;
}

export function goTo(link, { replace = false } = {}) {
  if (link === location.hash) return;
  history[replace ? "replaceState" : "pushState"](null, "", link);
  route.set(parse());
}

export function setParams(changes, options) {
  const { page, id, params } = route.get();
  goTo(linkTo(page, id, { ...params, ...changes }), options);
}
