// Preact with htm. A component is a function that returns html`<p class="muted">${text}</p>`, and
// html`<${Tile} label="Now" />` uses one. Text is always escaped. Take the hooks from here too.
import htm from "../vendor/htm.js";
import { useLayoutEffect, useState } from "../vendor/hooks.js";
import { h } from "../vendor/preact.js";

export { useEffect, useErrorBoundary, useId, useLayoutEffect, useMemo, useRef, useState } from "../vendor/hooks.js";
export const html = htm.bind(h);

// A page's own styles, once, at the top of its module: addStyles(import.meta.resolve("./desk.css")).
export const addStyles = (href) => document.head.append(el("link", { rel: "stylesheet", href }));

// A value that components share. One that calls `use()` is drawn again after each `set`.
export function store(value) {
  const listeners = new Set();
  return {
    get: () => value,
    set(next) {
      value = next;
      for (const listener of [...listeners]) listener();
    },
    use() {
      const [, redraw] = useState();
      useLayoutEffect(() => {
        const listener = () => redraw({ value });
        listeners.add(listener);
        listener(); // it may have been set since this component was drawn
        return () => listeners.delete(listener);
      }, []);
      return value;
    },
  };
}
