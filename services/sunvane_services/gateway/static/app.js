// The shell: the menu, the state of the connection, a site's heading, and the page that the address names.
import { State } from "./components/layout.js";
import { STATES, prose } from "./components/lists.js";
import { NoAnswer, get, session, sitePath } from "./core/api.js";
import { html, useErrorBoundary, useLayoutEffect } from "./core/html.js";
import { loaders, useEvents, useLive } from "./core/live.js";
import { prefer, preferences, zoneOf } from "./core/preferences.js";
import { linkTo, route, setParams } from "./core/router.js";
import { moment, seconds, timeParam } from "./core/time.js";
import { count, exact, sentence } from "./core/words.js";
import PAGES from "./pages/index.js";
import { SignIn, changeToken, signOut } from "./sign-in.js";
import { render } from "./vendor/preact.js";

const LISTED_FINDINGS = 3;

const Preference = ({ name, label, options }) =>
  html`<select id=${name} aria-label=${label} value=${preferences.get()[name]} onChange=${({ target }) => prefer(name, target.value)}>
    ${Object.entries(options).map(([value, text]) => html`<option value=${value}>${text}</option>`)}
  </select>`;

// "Live" means that everything on screen was loaded a moment ago, and is about the present.
function Connection({ asOf, zone }) {
  const all = loaders.use();
  const [tone, text] = all.some(({ error }) => error) ? ["bad", "Not updating"]
    : all.some(({ pending }) => pending) ? ["muted", "Loading"] : asOf ? ["warn", `As of ${moment(asOf, zone)}`] : ["good", "Live"];
  return html`<span id="link" role="status"><${State} tone=${tone}>${text}<//></span>`;
}

function Main({ zone, children }) {
  const all = loaders.use(), failed = all.find(({ error }) => error);
  const why = failed && (failed.error instanceof NoAnswer ? failed.error.message : `cannot show this: ${failed.error.message}`);
  const since = Math.min(...all.filter(({ error }) => error).map(({ loadedAt }) => loadedAt ?? Infinity));
  return html`<main class=${failed && "outdated"} aria-busy=${all.some(({ pending }) => pending)}>
    ${failed && html`<p id="trouble" class="card banner" role="alert">
      ${sentence(why)}${since < Infinity && ` This is how things stood at ${moment(since / 1000, zone)}.`}</p>`}
    ${children}
  </main>`;
}

function Attention({ site, zone }) {
  const more = site.attention.length - LISTED_FINDINGS;
  return html`<ul id="attention" class="notice ${STATES[site.state].tone}">
    ${site.attention.slice(0, LISTED_FINDINGS).map((text) => html`<li><span>${prose(text, zone)}</span></li>`)}
    ${more > 0 && html`<li><a href=${linkTo("status", site.id)}>${more} more under Status</a></li>`}
  </ul>`;
}

function SiteHead({ site, page, asOf, zone }) {
  const kind = site.members.length ? `portfolio of ${count(site.members.length, "site")}` : site.kind;
  return html`<div id="site-head">
    <div class="controls">
      <h1 id="site-name">${site.name}</h1>
      <span class="muted">${kind} · ${exact(site.capacity)} ${site.unit}</span>
      <nav class="tabs" aria-label="This site">
        ${PAGES.filter(({ tab, shown }) => tab && (shown?.(site) ?? true)).map(({ name, tab }) =>
          html`<a href=${linkTo(name, site.id)} aria-current=${name === page.name ? "page" : undefined}>${tab}</a>`)}
      </nav>
    </div>
    ${asOf ? html`<p class="notice warn controls">This is the past: what had been issued by ${moment(asOf, zone)}.
        <button onClick=${() => setParams({ as_of: null, zoom: null, explain: null })}>Back to now</button></p>`
      : site.attention.length > 0 && page.name !== "status" && html`<${Attention} site=${site} zone=${zone} />`}
  </div>`;
}

// A fault in one page leaves the menu working.
function Guarded({ Page, ...given }) {
  const [fault] = useErrorBoundary(reportError);
  return fault ? html`<p class="card banner" role="alert">This page cannot be drawn: ${fault.message}</p>` : html`<${Page} ...${given} />`;
}

function Shell() {
  const { page: name, id, params } = route.use(), page = PAGES.find((known) => known.name === name && (id || known.menu));
  preferences.use();
  const { data: me } = useLive(() => get("me"), []);
  const loaded = useLive(async () => id && get(sitePath(id)), [id]), site = loaded.pending ? null : loaded.data ?? null;
  const ready = Boolean(me && (site || !id)), zone = zoneOf(site), asked = page?.asOf ? timeParam(params.as_of) : null;
  const asOf = asked && site && asked <= seconds(site.as_of) ? asked : null; // a time still to come shows the present
  useEvents(site?.id, ready);
  useLayoutEffect(() => {
    document.title = [site?.name, site ? page?.tab : page?.menu, "Sunvane"].filter(Boolean).join(" · ");
  });
  useLayoutEffect(() => { if (ready) $("page").focus({ preventScroll: true }); }, [name, id, ready]);
  const link = (entry) => linkTo(entry.name, entry.tab && site && (entry.shown?.(site) ?? true) ? site.id : null);
  return html`<header>
      <a class="brand" href="#/">Sunvane</a>
      <nav aria-label="Pages">
        ${PAGES.filter(({ menu }) => menu).map((entry) => html`<a href=${link(entry)} aria-current=${entry === page ? "page" : undefined}>${entry.menu}</a>`)}
        ${site && html`<a href=${linkTo("forecast", site.id)} aria-current=${page && !page.menu ? "true" : undefined}>Site</a>`}
      </nav>
      <span class="spacer" />
      <div class="standing">
        ${me?.simulated && html`<span class="badge warn">Simulated data</span>`}
        ${site?.as_of && !asOf && html`<span id="clock" class="muted">${moment(site.as_of, zone)}</span>`}
        <${Connection} asOf=${asOf} zone=${zone} />
      </div>
      <div class="settings">
        <${Preference} name="zone" label="Times" options=${{ local: "Local time", UTC: "UTC" }} />
        <${Preference} name="theme" label="Theme" options=${{ auto: "Auto", light: "Light", dark: "Dark" }} />
        ${me?.name && html`<details id="account"><summary>${me.name}${!me.write && " (read only)"}</summary>
          <div class="card"><button onClick=${changeToken}>Change token</button><button onClick=${signOut}>Sign out</button></div></details>`}
      </div>
    </header>
    <${Main} zone=${zone}>
      <div id="page" class="page" tabindex="-1" key=${`${name}/${id}`}>
        ${!page ? html`<h1>There is no such page</h1>` : ready && html`
          ${site && html`<${SiteHead} site=${site} page=${page} asOf=${asOf} zone=${zone} />`}
          <${Guarded} Page=${page.Page} site=${site} params=${params} me=${me} zone=${zone} asOf=${asOf} />`}
      </div>
    <//>`;
}

// Signing out unmounts the shell, and with it everything that was loaded.
function App() {
  const { token, locked } = session.use();
  if (!locked) return html`<${Shell} key=${token} />`;
  return html`<header><span class="brand">Sunvane</span></header><main><${SignIn} refused=${Boolean(token)} /></main>`;
}

document.body.replaceChildren();
render(html`<${App} />`, document.body);
