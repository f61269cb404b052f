// The reader's choice of theme and of local time or UTC, kept in this browser.
// A page with one site gets its `zone`. One with many calls `zoneOf(site)` for each.
import { store } from "./html.js";

const darkScreen = matchMedia("(prefers-color-scheme: dark)");

function stored() {
  const theme = localStorage.getItem("theme") ?? "auto";
  document.documentElement.dataset.theme = theme;
  return { theme, dark: theme === "auto" ? darkScreen.matches : theme === "dark", zone: localStorage.getItem("zone") ?? "local" };
}

export const preferences = store(stored());
darkScreen.addEventListener("change", () => preferences.set(stored()));

export function prefer(name, value) {
  if (value === null) localStorage.removeItem(name);
  else localStorage.setItem(name, value);
  preferences.set(stored());
}

export const zoneOf = (site) => (preferences.get().zone === "UTC" || !site ? "UTC" : site.timezone);
