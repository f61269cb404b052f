// The pages. To add one, write its module and add its line here.
//
// The module's default export is a component. It gets:
//   params  the names and values in the address      me    the caller: {name, write, sites}
//   site    the site's summary, kept current          zone  the zone to show times in
// `site` is null where the address names none. With a site, the shell draws its heading (the h1) and
// its tabs; without, the page draws an h1 of its own.
//
//   name   its place in the address: #/name/SITE
//   menu   its label in the main menu                 tab   its label among a site's tabs
//   shown  (site) => whether that site has the tab    asOf  it can show the past, and gets `asOf`: a time or null
const PAGES = [
  { name: "", module: "./fleet.js", menu: "Control room" },
  { name: "forecast", module: "./forecast.js", tab: "Forecast", asOf: true },
  { name: "desk", module: "./desk.js", menu: "Desk", tab: "Desk", shown: (site) => site.has_market },
  { name: "data", module: "./data.js", menu: "Data" },
  { name: "verification", module: "./verification.js", tab: "Scores" },
  { name: "status", module: "./status.js", tab: "Status" },
];

export default await Promise.all(PAGES.map(async (page) => ({ ...page, Page: (await import(page.module)).default })));
