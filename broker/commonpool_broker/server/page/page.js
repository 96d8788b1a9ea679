// Lays out page/state.json. Every text goes in as a text node, so a name never becomes markup.
"use strict";

const REFRESH_MS = 2000;
const PATIENCE_MS = 10000;
const SVG = "http://www.w3.org/2000/svg";
const CHART = { width: 300, height: 60 };

const byId = (id) => document.getElementById(id);
let shown = { first: 0, step: 0 };
// The query of the page's address: `pool` or `search`, and `first`.
let view = new URLSearchParams(location.search);
let shownAt = null;
let needsLogin = false;
let timer = 0;
let latestRequest = 0;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes) {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// A value holds until the next point, so both lines are drawn as steps.
function chart(resource, span) {
  const points = resource.history;
  const top = Math.max(...points.flatMap((point) => point.slice(1))) * 1.08 || 1;
  const x = (age) => (Math.max(1 - age / span, 0) * CHART.width).toFixed(1);
  const y = (value) => ((1 - value / top) * CHART.height).toFixed(1);
  const start = x(points[0][0]);
  const steps = (column) =>
    `M${start},${y(points[0][column])}` +
    points.map((point) => `H${x(point[0])}V${y(point[column])}`).join("");
  const svg = shape("svg", {
    viewBox: `0 0 ${CHART.width} ${CHART.height}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `Use of ${resource.name} against its capacity`,
  });
  svg.append(
    shape("path", { class: "area", d: `${steps(1)}V${CHART.height}H${start}Z` }),
    shape("path", { class: "use", d: steps(1) }),
  );
  if (points[0].length > 2) svg.append(shape("path", { class: "capacity", d: steps(2) }));
  return svg;
}

function resourceView(resource, longest) {
  // A young pool's chart starts with one minute, so that there is something to see.
  const span = Math.min(Math.max(Math.ceil(resource.history[0][0] / 60), 1) * 60, longest);
  const [, use, capacity] = resource.history.at(-1);
  const words = `${resource.used} of ${resource.capacity} in use`;
  return element("figure", use > capacity * 1.005 ? "resource over" : "resource",
    element("figcaption", "",
      element("h3", "", resource.name), element("strong", "", resource.use)),
    element("p", "amounts", words),
    chart(resource, span),
    element("p", "axis", element("span", "", `${span / 60} min ago`), element("span", "", "now")),
    element("p", "quiet", `Wanted ${resource.want}, granted ${resource.granted}`),
    element("p", "note", resource.note));
}

function tableView(table) {
  const row = (tag, cells) => element("tr", "", ...cells.map((text, column) => {
    const cell = element(tag, "", text);
    // A narrow screen has no room for columns, so there each cell shows its own heading.
    cell.dataset.heading = table.header[column];
    return cell;
  }));
  const grid = element("table", "",
    element("thead", "", row("th", table.header)),
    element("tbody", "", ...table.rows.map((cells) => row("td", cells))));
  const scroller = element("div", "scroller", grid);
  scroller.tabIndex = 0;
  return element("div", `table ${table.title.toLowerCase()}`,
    element("h3", "", table.title), scroller, element("p", "quiet", table.more));
}

function poolView(pool, span) {
  const link = element("a", "", pool.name);
  link.href = `?${new URLSearchParams({ pool: pool.name })}`;
  return element("section", "pool",
    element("div", "title",
      element("h2", "", link), element("p", "quiet", pool.facts.join(" · "))),
    element("div", "warnings", ...pool.warnings.map((text) => element("p", "", text))),
    element("div", "resources", ...pool.resources.map((each) => resourceView(each, span))),
    element("div", "tables", ...pool.tables.map(tableView)));
}

// Changes only what differs, so that a selection, the focus and a table's scrolling stay.
function patch(node, model) {
  const wanted = [...model.childNodes];
  wanted.forEach((next, index) => {
    const old = node.childNodes[index];
    if (!old) {
      node.append(next);
    } else if (old.nodeName !== next.nodeName) {
      old.replaceWith(next);
    } else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else {
      for (const name of new Set([...old.getAttributeNames(), ...next.getAttributeNames()])) {
        const value = next.getAttribute(name);
        if (value === null) old.removeAttribute(name);
        else if (value !== old.getAttribute(name)) old.setAttribute(name, value);
      }
      patch(old, next);
    }
  });
  while (node.childNodes.length > wanted.length) node.lastChild.remove();
}

function show(state) {
  shown = state;
  shownAt = new Date();
  const views = state.pools.map((pool) => poolView(pool, state.span));
  if (!views.length) views.push(element("p", "quiet", "No pool has that in its name."));
  patch(byId("pools"), element("main", "", ...views));
  const last = state.first + state.pools.length;
  byId("paging").hidden = state.found <= state.step;
  byId("place").textContent = `${state.first + 1} to ${last} of ${state.found}`;
  byId("previous").disabled = state.first === 0;
  byId("next").disabled = last >= state.found;
}

function complain(text) {
  const age = shownAt
    ? ` What is shown here is out of date: it is from ${shownAt.toLocaleString()}.`
    : "";
  // A screen reader says an alert again whenever its text is set.
  if (byId("cause").textContent !== text + age) byId("cause").textContent = text && text + age;
  byId("trouble").hidden = !text;
  byId("login").hidden = !needsLogin;
  byId("pools").classList.toggle("stale", Boolean(text));
}

async function refresh() {
  clearTimeout(timer);
  // An old token will not work again, and the broker counts each try as a refusal.
  if (needsLogin) return;
  const request = ++latestRequest;
  // The page's own address may have a password in it, which fetch would refuse.
  const url = new URL("page/state.json", location.origin + location.pathname);
  url.search = view;
  let state = null;
  let trouble = "";
  try {
    const reply = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    needsLogin = reply.status === 401;
    const body = await reply.json();
    if (reply.ok) state = body;
    else trouble = `The broker refuses: ${body.detail}.`;
  } catch {
    trouble = "The broker does not answer.";
  }
  if (request !== latestRequest) return;
  if (state) show(state);
  complain(trouble);
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

// Shows other pools, and has the address follow so that it can be copied.
function look(first) {
  const search = byId("search").value;
  view = new URLSearchParams({ ...(search && { search }), ...(first > 0 && { first }) });
  history.replaceState(null, "", `?${view}`);
  refresh();
}

byId("search").value = view.get("pool") ?? view.get("search") ?? "";
byId("search").addEventListener("input", () => look(0));
byId("previous").addEventListener("click", () => look(shown.first - shown.step));
byId("next").addEventListener("click", () => look(shown.first + shown.step));
byId("login").addEventListener("click", () => location.reload());
// A tab in the background asks for nothing.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
