// Loading data and keeping it current.
//   const { data, pending } = useLive(async () => ({ forecast: await get(...) }), [model, day]);
// `load` runs at once, whenever a listed value changes, after each event or write, and every 15 seconds.
// `data` is undefined until the first answer. While `pending`, it still answers the values before, so
// take labels and downloads from `data`, not from the address. If `load` throws, the shell says so in
// its banner and shows "Not updating"; a page handles only what it expects, with `orNull`.
import { call, writes } from "./api.js";
import { store, useLayoutEffect, useRef, useState } from "./html.js";

const POLL = 15000, LEAST_PAUSE = 1000, RETRY = 5000; // milliseconds
const OUTDATED = 4 * POLL; // as after a sleep, or in a hidden tab
const AFTER_WRITE = [0, 1000, 3000]; // a write takes effect a moment after it is accepted

// Each mounted useLive, as {pending, error, loadedAt, changed}.
export const loaders = store([]);
const redraw = () => loaders.set([...loaders.get()]);

function announce() {
  for (const loader of loaders.get()) loader.changed();
}

writes.addEventListener("write", () => AFTER_WRITE.forEach((delay) => setTimeout(announce, delay)));
document.addEventListener("visibilitychange", announce);

export function useLive(load, values) {
  const key = JSON.stringify(values), [shown, show] = useState({}), latest = useRef();
  latest.current = load;
  useLayoutEffect(() => {
    let timer, running = false, again = false, stopped = false, earliest = 0;
    const runIn = (delay) => {
      clearTimeout(timer);
      timer = setTimeout(run, Math.max(delay, earliest - Date.now()));
    };
    const loader = { pending: true, error: null, loadedAt: null, changed: () => (running ? (again = true) : runIn(0)) };
    async function run() {
      if (document.hidden && loader.loadedAt) return;
      const began = Date.now();
      [running, again] = [true, false];
      if (loader.loadedAt && began - loader.loadedAt > OUTDATED && !loader.error) {
        loader.pending = true;
        redraw();
      }
      const outcome = await Promise.resolve().then(latest.current).then((data) => ({ data }), (error) => ({ error }));
      if (stopped) return;
      // After a failure, what was loaded for the same values stays on screen.
      show((before) => ({ key, ...(before.key === key && { data: before.data }), ...outcome }));
      Object.assign(loader, { pending: false, error: outcome.error ?? null }, !outcome.error && { loadedAt: Date.now() });
      redraw();
      // A large fleet is slow to list, so it is asked for less often.
      running = false;
      earliest = Date.now() + (outcome.error ? LEAST_PAUSE : Math.max(LEAST_PAUSE, Math.min(5 * (Date.now() - began), POLL)));
      runIn(again ? 0 : outcome.error ? RETRY : POLL);
    }
    loaders.set([...loaders.get(), loader]);
    run();
    return () => {
      stopped = true;
      clearTimeout(timer);
      loaders.set(loaders.get().filter((other) => other !== loader));
    };
  }, [key]);
  return { data: shown.data, error: shown.key === key ? shown.error : undefined, pending: shown.key !== key };
}

// EventSource cannot send a token. A break in the stream counts as an event, so that it is noticed at once.
async function listen(site, signal) {
  const read = async (response) => {
    const reader = response.body.getReader();
    while (!(await reader.read()).done) announce();
  };
  while (!signal.aborted) {
    await call("events", { site, brief: true }, read, { signal }).catch(() => {}); // polling goes on without it
    if (!signal.aborted) announce();
    await new Promise((resolve) => setTimeout(resolve, RETRY));
  }
}

const hidden = store(document.hidden);
document.addEventListener("visibilitychange", () => hidden.set(document.hidden));

// The shell's one event stream. A hidden tab closes it, because a browser opens only six connections to a server.
export function useEvents(site, wanted) {
  const open = !hidden.use() && wanted;
  useLayoutEffect(() => {
    const stream = new AbortController();
    if (open) listen(site, stream.signal);
    return () => stream.abort();
  }, [site, open]);
}
