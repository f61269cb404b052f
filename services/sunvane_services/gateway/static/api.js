// The page's calls to the API. The token stays in this tab.
"use strict";

class Refusal extends Error {
  constructor(status, detail) { super(detail); this.status = status; }
}

async function call(path, options = {}, signal = AbortSignal.timeout(30000)) {
  const token = sessionStorage.getItem("token");
  const query = new URLSearchParams(Object.entries(options).filter(([, value]) => value != null));
  const response = await fetch(`api/v1/${path}?${query}`, { signal, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.detail ?? `the server answered ${response.status}`);
}

const get = async (path, options) => (await call(path, options)).json();
const pathOf = (id) => `sites/${encodeURIComponent(id)}`;

async function getAll(path, options) {
  const all = await get(path, options);
  while (all.next) {
    const page = await get(path, { ...options, after: all.next });
    all.items.push(...page.items);
    all.next = page.next;
  }
  return all;
}

async function download(path, options) {
  const response = await call(path, options);
  const href = URL.createObjectURL(await response.blob());
  el("a", { href, download: response.headers.get("Content-Disposition").split('"')[1] }).click();
  URL.revokeObjectURL(href);
}

// EventSource cannot send a token. Calls `onEvent` for every event, and when the stream breaks.
async function listen(site, onEvent, signal) {
  while (!signal.aborted) {
    try {
      const reader = (await call("events", { site, brief: true }, signal)).body.getReader();
      while (!(await reader.read()).done) onEvent();
    } catch (error) {
      if (signal.aborted || error.status < 429) return;
    }
    onEvent();
    await new Promise((resolve) => setTimeout(resolve, 5000));
  }
}
