"use strict";

// Whatever comes from the server goes into the page as a text node, never as markup.

const POLL_MS = 1000;
const PLOTTED_MS = 120000;
const TONES = { active: "busy", committing: "warn", in_doubt: "bad", mixed: "bad" };

const byId = (id) => document.getElementById(id);
const samples = [];
const drawn = new Map();
let previous = null;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(2).filter((child) => child));
  return node;
}

const html = (tag, names, ...children) => fill(document.createElement(tag), { class: names }, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Text that somebody is selecting, and a button that they are pressing, stay where they are.
function show(id, ...children) {
  const [place, selection] = [byId(id), getSelection()];
  const next = html("div", "", ...children);
  const isInUse = place.matches(":active") || (!selection.isCollapsed && place.contains(selection.anchorNode));
  if (isInUse || drawn.get(id)?.isEqualNode(next)) return;
  const focused = place.contains(document.activeElement) && document.activeElement.dataset.key;
  place.replaceChildren(next);
  drawn.set(id, next);
  [...place.querySelectorAll("button")].find((button) => button.dataset.key === focused)?.focus({ preventScroll: true });
}

function duration(ms) {
  const [size, unit] = [[3600000, "h"], [60000, "min"], [1000, "s"]].find(([size]) => ms >= size) ?? [1, "ms"];
  return `${(ms / size).toFixed(ms < 10 * size ? 1 : 0)} ${unit}`;
}

function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token && { authorization: `Bearer ${token}` }), "content-type": "application/json" };
  const method = body ? "POST" : "GET";
  return fetch(path, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(15000) });
}

// A button that does nothing until the dialog has been confirmed.
function action(label, subject, warning, request) {
  const button = html("button", "", label);
  button.dataset.key = JSON.stringify(request);
  button.onclick = () => {
    const texts = { question: `${label}?`, subject, warning, proceed: label, failure: "" };
    for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
    byId("proceed").onclick = async () => {
      byId("proceed").disabled = true;
      try {
        const response = await call("api/action", request);
        if (response.ok) byId("confirm").close();
        else byId("failure").textContent = (await response.json()).error.message;
      } catch {
        byId("failure").textContent = "There was no answer, so it may or may not have been done.";
      }
      byId("proceed").disabled = false;
    };
    byId("confirm").showModal();
  };
  return button;
}

function resolving(resource, branch) {
  const warning = "This is a guess, and cannot be undone. If another branch of the transaction ends the other way, " +
    "the transaction is split.";
  const way = (label, commit) =>
    action(label, `${branch} on ${resource}`, warning, { action: "resolve", resource, branch, commit });
  return [way("Commit branch", true), way("Roll back branch", false)];
}

function quantile(bounds, counts, total, share) {
  if (total === 0) return null;
  const index = counts.findIndex((count) => count >= share * total);
  if (index < 0) return 1000 * bounds.at(-1);
  const [low, below] = index ? [bounds[index - 1], counts[index - 1]] : [0, 0];
  return 1000 * (low + ((bounds[index] - low) * (share * total - below)) / (counts[index] - below));
}

function sample(state) {
  const [time, before] = [performance.now(), previous];
  previous = { ...state, time };
  // The counters start again with the coordinator.
  if (!before || state.committed < before.committed || state.rolled_back < before.rolled_back) return;
  const rate = (name) => (1000 * (state[name] - before[name])) / (time - before.time);
  const counts = state.latency_counts.map((count, index) => count - before.latency_counts[index]);
  const latency = (share) => quantile(state.latency_bounds, counts, state.committed - before.committed, share);
  samples.push({ time, committed: rate("committed"), "rolled back": rate("rolled_back"), p50: latency(0.5), p99: latency(0.99) });
  while (samples[0].time < time - PLOTTED_MS) samples.shift();
}

function plot(series) {
  const [width, height, left] = [580, 120, 48];
  const highest = Math.max(1, ...samples.flatMap((it) => Object.keys(series).map((name) => it[name] ?? 0)));
  const magnitude = 10 ** Math.floor(Math.log10(highest));
  const top = magnitude * [1, 2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= highest);
  const now = samples.at(-1)?.time ?? 0;
  const window = Math.max(20000, now - (samples[0]?.time ?? 0));
  const x = (time) => width - ((now - time) / window) * (width - left);
  const y = (value) => height - (value / top) * (height - 8);
  const number = (value) => value?.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 }) ?? "–";
  const path = (name) => samples.map((it, index) => it[name] === null ? "" :
    `${(samples[index - 1]?.[name] ?? null) === null ? "M" : "L"}${x(it.time)},${y(it[name])}h0.1`).join("");
  const lines = Object.entries(series);
  return [
    html("div", "row", lines.map(([name, tone]) => html("span", tone, `${name} ${number(samples.at(-1)?.[name])}`))),
    svg("svg", { viewBox: `0 0 ${width} ${height + 16}`, role: "img", "aria-label": Object.keys(series).join(" and ") },
      [0, top / 2, top].map((value) => [
        svg("path", { class: "grid", d: `M${left},${y(value)}H${width}` }),
        svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
      ]),
      svg("text", { x: left, y: height + 14 }, `${duration(window)} ago`),
      svg("text", { x: width, y: height + 14, "text-anchor": "end" }, "now"),
      lines.map(([name, tone]) => svg("path", { class: `series ${tone}`, d: path(name) }))),
  ];
}

const finding = (it) => html("p", it.blocking ? "bad" : "warn", `${it.problem}; ${it.fix}`);

function resource(it, isOperator) {
  const isBlocked = it.findings.some((finding) => finding.blocking);
  const [health, tone] = !it.reachable ? ["unreachable", "bad"] : isBlocked ? ["blocked", "bad"] : ["up", "good"];
  const foreign = ({ xid, transaction }) => html("div", "row",
    html("span", "warn", transaction ? "prepared by another coordinator" : "prepared by another manager"),
    html("span", "code", transaction ?? xid),
    isOperator && resolving(it.name, transaction ?? xid));
  return html("div", "item",
    html("div", "row", html("strong", "", it.name), html("span", `badge ${tone}`, health), html("span", "code quiet", it.url),
      it.reachable && html("span", "quiet end", `${it.in_doubt} prepared`)),
    it.problem && html("p", "bad", it.problem), it.findings.map(finding), it.foreign.map(foreign));
}

const coordinator = (it) => html("div", "item",
  html("div", "row", html("strong", "", `coordinator, run ${it.run}`),
    html("span", `badge ${it.problem ? "bad" : "good"}`, it.problem ? "unreachable" : "up"),
    html("span", "code quiet", it.address), it.is_this && html("span", "quiet end", "this one, which the plots show")),
  it.problem && html("p", "bad", it.problem));

// Each bar runs from one event to the next, on a scale that is the transaction's age.
function timeline(events, ageMs) {
  const tones = { executing: "busy", preparing: "warn", voted: "warn", committing: "bad", committed: "good" };
  const whole = Math.max(1000 * ageMs, events[0].age_us, 1);
  const bar = ({ name, age_us }, index) => svg("rect", {
    class: `span ${tones[name] ?? "quiet"}`,
    x: Math.min(99.5, 100 - (100 * age_us) / whole),
    width: Math.max(0.5, (100 * (age_us - (events[index + 1]?.age_us ?? 0))) / whole),
    height: 1,
  }, svg("title", {}, name));
  const words = events.map(({ name, age_us }) => `${name} +${duration((whole - age_us) / 1000)}`);
  return [
    svg("svg", { class: "timeline", viewBox: "0 0 100 1", preserveAspectRatio: "none" }, events.map(bar)),
    html("div", "quiet", words.join(" · ")),
  ];
}

function transaction(it, isOperator) {
  const request = (action) => ({ action, transaction: it.id });
  const isForced = it.state === "in_doubt" && it.branches.every((branch) => branch.state.startsWith("forced"));
  const branch = ({ resource, state, statement, timeline: events }) => html("div", "branch",
    html("div", "", html("strong", "", resource), state !== "unspecified" && html("div", "quiet", state.replace("_", " "))),
    html("div", "code", statement),
    html("div", "", events.length > 0 && timeline(events, it.age_ms),
      isOperator && it.state === "in_doubt" && state === "prepared" && html("div", "row", resolving(resource, it.id))));
  return html("div", "item",
    html("div", "row", html("span", "code", it.id), html("span", `badge ${TONES[it.state]}`, it.state.replace("_", " ")),
      html("span", "quiet", duration(it.age_ms)),
      isOperator && html("span", "end",
        it.state === "active" && action("Roll back", it.id, "Its client gets an error.", request("rollback")),
        (it.state === "mixed" || isForced) &&
          action("Forget", it.id, "Do this only once its data has been put right.", request("forget")))),
    it.problem && html("p", "bad", it.problem), it.branches.map(branch));
}

// A party stands one column to the left of the farthest one that it waits for.
function graph(waits) {
  if (waits.length === 0) return html("p", "quiet", "Nobody is waiting for a lock.");
  const depths = new Map();
  const depth = (name) => {
    if (!depths.has(name)) {
      depths.set(name, 0);
      depths.set(name, Math.max(0, ...waits.filter((it) => it.waiter === name).map((it) => depth(it.blocker) + 1)));
    }
    return depths.get(name);
  };
  waits.forEach((it) => depth(it.waiter));
  const [box, step, rows, deepest] = [124, 200, [], Math.max(...depths.values())];
  const places = new Map([...depths].map(([name, column]) =>
    [name, { x: 2 + (deepest - column) * step, y: 18 + 40 * (rows[column] = (rows[column] ?? -1) + 1) }]));
  const arrow = ({ resource, waiter, blocker }) => {
    const [from, to] = [places.get(waiter), places.get(blocker)];
    const isBack = to.x <= from.x;
    const [x1, x2, drop, turn] = isBack ? [from.x, to.x + box, 8, -1] : [from.x + box, to.x, 0, 1];
    return svg("g", { class: isBack ? "bad" : "warn" }, svg("title", {}, `${waiter} waits for ${blocker} on ${resource}`),
      svg("path", { class: "arrow", d: `M${x1},${from.y + drop}L${x2},${to.y + drop}` }),
      svg("path", { class: "head", d: `M${x2},${to.y + drop}l${-8 * turn},-4v8z` }),
      svg("text", { x: (x1 + x2) / 2, y: (from.y + to.y) / 2 - 5 + 3 * drop, "text-anchor": "middle" }, resource));
  };
  const party = ([name, { x, y }]) => svg("g", { class: "busy" }, svg("title", {}, name),
    svg("rect", { class: "party", x, y: y - 12, width: box, height: 24, rx: 6 }),
    svg("text", { x: x + box / 2, y: y + 4, "text-anchor": "middle" }, name.length > 20 ? `…${name.slice(-12)}` : name));
  const size = `${Math.max(580, deepest * step + box + 4)} ${40 * Math.max(...rows.flat()) + 44}`;
  return svg("svg", { viewBox: `0 0 ${size}`, role: "img", "aria-label": "the wait-for graph" },
    waits.map(arrow), [...places].map(party));
}

function render(state) {
  sample(state);
  const [count, listed] = [state.transaction_count, state.transactions];
  byId("identity").textContent = `coordinator ${state.identity}`;
  byId("count").textContent = count > listed.length ? `${listed.length} of ${count}` : count;
  show("findings", state.findings.map((it) => html("div", "card", finding(it))));
  show("throughput", plot({ committed: "good", "rolled back": "bad" }));
  show("latency", plot({ p50: "busy", p99: "warn" }));
  show("resources", state.resources.map((it) => resource(it, state.is_operator)), state.coordinators.map(coordinator));
  show("waits", graph(state.waits));
  show("transactions", listed.map((it) => transaction(it, state.is_operator)),
    count === 0 && html("p", "quiet", "None is open, committing, in doubt or mixed."));
}

function setLink(text, tone, isSignedIn) {
  Object.assign(byId("link"), { textContent: text, className: `badge ${tone}` });
  document.querySelector("main").hidden = !isSignedIn;
  document.querySelector("main").classList.toggle("stale", tone === "bad");
  byId("sign-in").hidden = isSignedIn;
  byId("sign-out").hidden = !sessionStorage.getItem("token");
}

async function poll() {
  try {
    const response = await call("api/overview");
    if (response.status === 401) {
      byId("refusal").textContent = sessionStorage.getItem("token") ? "That token is wrong." : "";
      sessionStorage.removeItem("token");
      setLink("signed out", "quiet", false);
      return byId("token").focus();
    }
    const state = await response.json();
    render(state);
    setLink(state.is_operator ? "live, as operator" : "live, read-only", "good", true);
  } catch (error) {
    console.warn(error);
    setLink("no answer from the coordinator", "bad", true);
  }
  setTimeout(poll, POLL_MS);
}

byId("cancel").onclick = () => byId("confirm").close();
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  // No token has other characters, and a header could not carry them.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  byId("token").value = "";
  poll();
};
byId("sign-out").onclick = () => {
  sessionStorage.removeItem("token");
  location.reload();
};
poll();
