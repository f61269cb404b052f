// Calls to the API. Paths are under api/v1, and a query's null values are left out.
//   await get(`${sitePath(id)}/forecast`, { model })    await getAll("sites")  follows `next` to the end
//   await orNull(get(...))                              null where the API answers 404
//   await post(path, body, query)    await remove(path, query)    both reload what the page shows
// A failure throws a Refusal (`status`, `message`, `body`) or a NoAnswer. <Form> and <Action> show either.
import { store } from "./html.js";

const TIMEOUT_SECONDS = 15;

export class Refusal extends Error {
  constructor(status, body) {
    // A receipt has `reasons` in place of `detail`.
    super(body.detail ?? body.reasons?.map(({ reason }) => reason).join("; ") ?? `the server answered ${status}`);
    Object.assign(this, { status, body });
  }
}

export class NoAnswer extends Error {}

// The token stays in this tab. `locked` is set once the server has refused it.
export const session = store({ token: sessionStorage.getItem("token"), locked: false });
export const writes = new EventTarget();
export const sitePath = (id) => `sites/${encodeURIComponent(id)}`;

// Returns what `read` makes of the response. The time limit covers the reading too.
export async function call(path, query, read, { method = "GET", body, signal = AbortSignal.timeout(1000 * TIMEOUT_SECONDS) } = {}) {
  const asked = session.get(), pairs = Object.entries(query ?? {}).flatMap(([name, values]) => [values ?? []].flat().map((value) => [name, value]));
  const headers = { ...(asked.token && { Authorization: `Bearer ${asked.token}` }), ...(body && { "Content-Type": "application/json" }) };
  let response;
  try {
    response = await fetch(`api/v1/${path}?${new URLSearchParams(pairs)}`, { method, headers, signal, body: body && JSON.stringify(body) });
    if (response.ok) return await read(response);
  } catch (cause) {
    throw new NoAnswer(method === "GET" ? "the server does not answer" : "the server did not answer, so check whether the change was made", { cause });
  }
  if (response.status === 401 && session.get() === asked) session.set({ ...asked, locked: true });
  throw new Refusal(response.status, await response.json().catch(() => ({})));
}

const json = (response) => (response.status === 204 ? null : response.json());
export const get = (path, query) => call(path, query, json);
export const orNull = (answer) => answer.catch((error) => (error.status === 404 ? null : Promise.reject(error)));

export async function getAll(path, query) {
  const all = await get(path, query);
  while (all.next) {
    const page = await get(path, { ...query, after: all.next });
    Object.assign(all, { items: all.items.concat(page.items), next: page.next });
  }
  return all;
}

const write = (path, query, options) => call(path, query, json, options).finally(() => writes.dispatchEvent(new Event("write")));
export const post = (path, body, query) => write(path, query, { method: "POST", body });
export const remove = (path, query, body) => write(path, query, { method: "DELETE", body });

// Saves the server's file as it is, under the server's name.
export async function download(path, query) {
  const [file, disposition] = await call(path, query, async (response) => [await response.blob(), response.headers.get("Content-Disposition")]);
  const href = URL.createObjectURL(file);
  el("a", { href, download: disposition.match(/filename="([^"]*)"/)[1] }).click();
  URL.revokeObjectURL(href);
}
