"use strict";
// The explorer: its controls are the state, and every change redraws from them.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const taus = data.levels.map((level) => level.tau);
const SET = "set"; // in the place of an individual: whoever has the covariates that the reader has set
const LEGIBLE_NODES = 120;
const GLYPHS = { dot: "●", square: "■", triangle: "▲", diamond: "◆", triangleDown: "▼" };

const unpacked = (text) => Array.from(atob(text), (letter) => letter.charCodeAt(0) / data.top);
const scaled = (span, values) => values.map((value) => (2 * value - 1) * span);
const pairOf = ({ parent, child }) => `${Math.min(parent, child)} ${Math.max(parent, child)}`;
const labelOf = (node) => data.nodes[node].label;
const nameOf = (edge) => `${labelOf(edge.parent)} ${edge.direction_open ? "—" : "→"} ${labelOf(edge.child)}`;
const picked = (id) => (byId(id).value === "" ? null : Number(byId(id).value));
const viewed = () => (byId("individual").value === SET ? SET : picked("individual")); // null for everyone
const whoIs = (individual) => (individual === null ? "everyone" : individual === SET ? "the covariates set" : data.individuals[individual]);
const withReason = (text, edge) => (edge.direction_open ? `${text}: ${edge.reason}` : text);
const directionOf = (edge) => withReason(`${edge.direction_open ? "open" : "settled"} (${edge.direction_probability.toFixed(2)})`, edge);
const qText = (q) => (q < 0.001 ? "q < 0.001" : `q = ${short(q, 2)}`);
const driversOf = (edge) => edge.curves.filter(([, , chosen]) => chosen).map(([k]) => data.covariates[k].label);

let openPair = null; // kept when the level or the individual changes, so that one edge can be followed
let shown = [];

const edgeTable = new Table(byId("edges"));
const covariates = new Covariates(byId("covariates"), data, () => {
  byId("individual").value = SET;
  redraw();
});
const network = new Network(byId("graph"), data.nodes, ({ node, edge }) => {
  if (node !== undefined) focusOn(node);
  else if (edge !== undefined) openEdge(edge);
  else if (picked("focus") !== null) focusOn(null);
  else openEdge(null);
});

// An edge as it stands for everyone or for one individual. `weight` is the mean probability, or their own.
function viewOf(edge, level, individual) {
  if (individual === null) return { edge, weight: data.shares[pairOf(edge)][level], b: edge.strength, sign: edge.sign };
  const { weight, b } = individual === SET ? covariates.edgeAt(edge) : ownView(edge, individual);
  return { edge, weight, b, sign: edge.turns ? edge.sign : b > 0 ? "positive" : b < 0 ? "negative" : edge.sign };
}

function ownView({ held, b, reach }, individual) {
  const at = (text) => atob(text).charCodeAt(individual) / data.top;
  return { weight: at(held), b: scaled(reach, [at(b)])[0] };
}

// As `fit.individual_edges` selects, from views that stand surest first. Views that tie go together.
function selected(views) {
  let wrong = 0, least = Infinity;
  views.forEach(({ weight }, k) => {
    wrong += 1 - weight;
    if (views[k + 1]?.weight !== weight && wrong / (k + 1) <= data.fdr + 1e-9) least = weight;
  });
  return views.filter(({ weight }) => weight >= least && weight > Math.min(0.5, 1 - data.fdr));
}

// Without the least sure arrow of any cycle. An open one has no head, so it closes none.
function acyclic(views) {
  const children = data.nodes.map(() => []);
  return views.filter(({ edge }) => {
    if (edge.direction_open) return true;
    const reached = new Set([edge.child]);
    for (const node of reached) for (const child of children[node]) reached.add(child);
    return !reached.has(edge.parent) && children[edge.parent].push(edge.child);
  });
}

function redraw() {
  const level = picked("level"), individual = viewed(), focus = picked("focus");
  const cutoff = Number(byId("cutoff").value) / 100, everyone = individual === null;
  const views = data.levels[level].edges.map((edge) => viewOf(edge, level, individual)).sort((a, b) => b.weight - a.weight);
  shown = (everyone ? views : acyclic(selected(views))).filter(({ weight }) => weight >= cutoff);
  const degrees = Object.fromEntries(["out", "in", "open", "all"].map((kind) => [kind, data.nodes.map(() => 0)]));
  for (const { edge } of shown) {
    degrees[edge.direction_open ? "open" : "out"][edge.parent]++;
    degrees[edge.direction_open ? "open" : "in"][edge.child]++;
    degrees.all[edge.parent]++;
    degrees.all[edge.child]++;
  }
  if (focus !== null) shown = shown.filter(({ edge }) => edge.parent === focus || edge.child === focus);
  drawGraph(degrees, focus);
  byId("cutoff-text").textContent = `${everyone ? "Mean probability" : "Probability"} at least ${cutoff.toFixed(2)}`;
  byId("width-text").textContent = `Width: ${everyone ? "mean probability" : `probability for ${whoIs(individual)}`}.`;
  byId("covariates")?.classList.toggle("idle", individual !== SET);
  byId("listed").textContent = `Edges drawn in the graph for ${whoIs(individual)} at τ = ${taus[level]}: ${shown.length}`;
  listEdges(level, individual);
  const detail = openPair === null ? overview(degrees, focus) : edgeDetail(level, individual);
  byId("detail").replaceChildren(...detail);
}

function drawGraph(degrees, focus) {
  const joined = new Set([focus, ...shown.flatMap(({ edge }) => [edge.parent, edge.child])]);
  const degree = degrees[byId("size").value], most = Math.max(4, ...degree);
  const dimmed = shown.some(({ edge }) => pairOf(edge) === openPair);
  const nodes = data.nodes.map(({ label, group }, id) => ({
    size: Math.sqrt(49 + (275 * degree[id]) / most),
    faint: !joined.has(id),
    selected: id === focus,
    title: `${label}${group === null ? "" : ` (${group})`}: ${degrees.in[id]} in, ${degrees.out[id]} out, ${degrees.open[id]} open`,
  }));
  const edges = [...shown].reverse().map(({ edge, weight, sign }) => {
    const opened = pairOf(edge) === openPair;
    return {
      id: pairOf(edge),
      from: edge.parent,
      to: edge.child,
      width: 0.8 + 2.4 * weight,
      colour: data.colours[sign],
      opacity: opened ? 1 : dimmed ? 0.25 : 0.35 + 0.55 * Math.min(weight, 1),
      open: edge.direction_open,
      varies: edge.varies !== null,
      selected: opened,
      bend: (data.bends[pairOf(edge)] ?? 0) * (edge.parent < edge.child ? -0.5 : 0.5),
      title: withReason(nameOf(edge), edge),
    };
  });
  network.draw(nodes, edges);
}

function onActivate(row, action) {
  row.tabIndex = 0;
  row.addEventListener("click", action);
  row.addEventListener("keydown", (event) => event.key === "Enter" && action());
  return row;
}
const rowOf = (cells, tag = "td") => html("tr", {}, ...cells.map((text) => html(tag, {}, `${text}`)));

function openEdge(pair) {
  openPair = pair;
  redraw();
  byId("detail").scrollTop = 0;
}

// A large graph's labels are legible only from close by. Without nodes, this shows the whole graph.
function zoomTo(wanted) {
  if (data.nodes.length > LEGIBLE_NODES) network.fit(wanted, 0.8);
}

function goToEdge(pair) {
  openEdge(pair);
  zoomTo(pair.split(" ").map(Number));
  byId("explore").scrollIntoView();
}

function focusOn(node) {
  byId("focus").value = node === null ? "" : node;
  openEdge(null);
  zoomTo(node === null ? [] : [node, ...shown.flatMap(({ edge }) => [edge.parent, edge.child])]);
}

function listEdges(level, individual) {
  const everyone = individual === null;
  const head = {
    parent: "Edge",
    [everyone ? "mean_probability" : "individual_probability"]: everyone ? "Mean probability" : "Probability for them",
    probability: "Probability for anyone",
    direction_probability: "Direction",
    strength: everyone ? "Strength where on" : "Strength for them",
    sign: "Sign",
    varies_with: "Varies with",
    shape: "Shape",
  };
  const rows = shown.map(({ edge, weight, b, sign }) => {
    const drivers = driversOf(edge).join("; ") || (edge.varies === null ? "" : "covariates that cannot be told apart");
    const row = rowOf([nameOf(edge), weight.toFixed(2), edge.probability.toFixed(2), directionOf(edge), short(b, 2), sign, drivers, edge.shape]);
    row.dataset.record = JSON.stringify({
      tau: taus[level],
      ...(everyone ? {} : { individual: individual === SET ? covariates.describe() : data.individuals[individual] }),
      parent: labelOf(edge.parent),
      child: labelOf(edge.child),
      [Object.keys(head)[1]]: +weight.toFixed(2),
      probability: edge.probability,
      direction_probability: edge.direction_probability,
      direction_open: edge.direction_open,
      reason: edge.reason,
      shape: edge.shape,
      scale: edge.scale,
      strength: everyone ? b : +b.toPrecision(2), // it rests on single bytes
      ...(everyone ? { lower: edge.lower, upper: edge.upper, standardized: edge.standardized } : {}),
      sign,
      varies_with: drivers,
    });
    return onActivate(row, () => goToEdge(pairOf(edge)));
  });
  const headings = Object.entries(head).map(([key, text]) => html("th", { "data-key": key }, text));
  byId("edges").replaceChildren(html("thead", {}, html("tr", {}, ...headings)), html("tbody", {}, ...rows));
  edgeTable.read();
}

function overview(degrees, focus) {
  if (focus !== null) {
    const rows = shown.map(({ edge, sign }) => onActivate(rowOf([nameOf(edge), sign]), () => openEdge(pairOf(edge))));
    const hint = rows.length ? "Click an edge for its shape, or the background to see all again." : "It has no edge in this graph.";
    return [html("h3", {}, labelOf(focus)), html("p", { class: "soft" }, hint), html("table", {}, ...rows)];
  }
  const total = (node) => degrees.all[node];
  const hubs = [...data.nodes.keys()].filter(total).sort((a, b) => total(b) - total(a)).slice(0, 12);
  const rows = hubs.map((node) => onActivate(rowOf([labelOf(node), degrees.out[node], degrees.in[node], degrees.open[node]]), () => focusOn(node)));
  if (!rows.length) return [html("h3", {}, "No edges"), html("p", { class: "soft" }, "None is selected at this level, or none passes the slider.")];
  return [
    html("h3", {}, "Click an edge for its shape"),
    html("p", { class: "soft" }, "Or click a node to see only its edges. The best connected in this graph:"),
    html("table", {}, rowOf(["Response", "Arrows out", "Arrows in", "Open"], "th"), ...rows),
  ];
}

function edgeDetail(level, individual) {
  const edge = data.levels[level].edges.find((other) => pairOf(other) === openPair);
  const shares = data.shares[openPair];
  const byLevel = taus.length > 1 ? [html("h4", {}, "Mean probability, by level τ"), shareChart(taus, shares, level)] : [];
  if (!edge) {
    const title = openPair.split(" ").map(labelOf).join(" — ");
    return [html("h3", {}, title), html("p", {}, `This pair is not among the edges at τ = ${taus[level]}.`), ...byLevel];
  }
  const facts = [
    ["Probability", edge.probability.toFixed(2)],
    ["Direction", directionOf(edge)],
    ["Shape", edge.scale === "given" ? edge.shape : `${edge.shape}, on the ${edge.scale} scale`],
    ["Size", edge.standardized.toFixed(2)],
    ["Strength", `${short(edge.strength, 2)} (${edge.sign})`],
    ["90% interval", [edge.lower, edge.upper].map((bound) => short(bound, 2)).join(" to ")],
    ["Individuals", edge.varies === null ? "no difference shown" : `differ, ${qText(edge.varies)}`],
  ];
  if (individual !== null) {
    const { weight, b } = viewOf(edge, level, individual);
    facts.push([`For ${whoIs(individual)}`, `probability ${weight.toFixed(2)}, strength ${short(b, 2)}`]);
  }
  return [
    html("h3", {}, `${nameOf(edge)}, τ = ${taus[level]}`),
    html("table", {}, ...facts.map(([name, value]) => html("tr", {}, html("th", {}, name), html("td", {}, value)))),
    ...shapeOf(edge, level),
    ...curvesOf(edge, individual, byLevel),
  ];
}

// The child against the parent.
function shapeOf(edge, level) {
  if (!edge.band) return [html("p", { class: "soft" }, "Too few individuals stand behind the values of this pair to draw its shape.")];
  const linesOf = ({ band: { range: [low, high], lines } }) => {
    const heights = unpacked(lines).map((share) => (share > 1 ? NaN : low + share * (high - low))), count = heights.length / 3;
    return [0, 1, 2].map((k) => heights.slice(k * count, (k + 1) * count));
  };
  const { parent, child } = edge, lines = linesOf(edge), name = `${labelOf(child)} against ${labelOf(parent)}`;
  const others = data.levels.flatMap(({ tau, edges }, k) =>
    edges.filter((other) => k !== level && other.band && other.parent === parent && other.child === child).map((other) => [tau, linesOf(other)[0]]));
  const caption =
    `Blue: the ${taus[level]} quantile of ${labelOf(child)} and its ${percent(data.mass)} interval, with other parents and covariates at typical values.` +
    (others.length ? " Grey: the other levels that select this edge." : "") +
    (lines[0].some(Number.isNaN) ? " The line stops beyond the values that enough individuals have." : "") +
    (edge.direction_open ? ` The direction is open: this is drawn as the effect of ${labelOf(parent)}.` : "") +
    (edge.turns ? " It rises and falls, so its strength, a mean slope, says little." : "");
  return [html("div", { class: "shape" },
    html("h4", {}, name), shapeChart(data.axes[parent], data.axes[child], lines, others, name), html("p", { class: "soft" }, caption))];
}

// The likeliest covariate's curve, then `between`, then the other curves.
function curvesOf(edge, individual, between) {
  if (!edge.curves.length) return [...between, html("p", { class: "soft" }, "This edge has no covariate that can be drawn.")];
  const own = data.individuals.length ? scaled(edge.reach, unpacked(edge.b)) : [];
  const [first, ...others] = edge.curves.map(([k, q, chosen, packed]) => {
    const covariate = data.covariates[k], values = unpacked(packed), points = covariate.values.length;
    const part = (place) => values.slice(place * points, (place + 1) * points);
    const [mean, lower, upper] = [0, 1, 2].map((place) => scaled(edge.span, part(place)));
    const dots = unpacked(covariate.individuals).map((place, who) => [place, own[who]]);
    const marked = individual === SET ? [covariates.placeOf(k), covariates.edgeAt(edge).b] : dots[individual];
    const onAxis = (dot) => dot?.[0] <= 1; // a category that is left out lies beyond
    const verdict = q === null ? "Not tested" : `${chosen ? "It varies" : "Not shown to vary"} with this: ${qText(q)}`;
    return html("div", { class: "curve" },
      html("h4", {}, `Strength against ${covariate.label}`),
      html("div", { class: "soft" }, verdict),
      curveChart(covariate, { mean, lower, upper, probability: part(3) }, dots.filter(onAxis), onAxis(marked) ? marked : undefined));
  });
  const caption =
    `Blue: the effect of ${labelOf(edge.parent)} on ${labelOf(edge.child)}, given that direction, and its ${percent(data.mass)} interval, ` +
    "with other covariates at typical values. Grey: probably off. The axis is shrunk where individuals are few." +
    (own.length ? " Dots: individuals." : "") + (individual === null ? "" : ` Orange: ${whoIs(individual)}.`);
  return [first, html("p", { class: "soft" }, caption), ...between, ...others];
}

function start() {
  const option = (text, value) => html("option", { value }, text);
  byId("individual").append(...data.individuals.map(option));
  const alphabetical = [...data.nodes.keys()].filter((node) => "x" in data.nodes[node]).sort((a, b) => alphabet.compare(labelOf(a), labelOf(b)));
  byId("focus").append(...alphabetical.map((node) => option(labelOf(node), node)));
  for (const [group, { colour, shape }] of new Map(data.nodes.map((node) => [node.group, node]))) {
    if (group === null) continue;
    const glyph = html("b", {}, `${GLYPHS[shape]} `);
    glyph.style.color = colour;
    byId("groups").append(html("span", {}, glyph, group));
  }

  for (const id of ["level", "individual", "size"]) byId(id).addEventListener("change", redraw);
  byId("cutoff").addEventListener("input", redraw);
  byId("focus").addEventListener("change", () => focusOn(picked("focus")));
  byId("reset").addEventListener("click", () => network.fit());
  byId("save").addEventListener("click", async () => html("a", { href: await network.png(), download: "graph.png" }).click());
  for (const table of document.querySelectorAll("table.records")) new Table(table);
  byId("copy").addEventListener("click", async () => {
    getSelection().selectAllChildren(byId("methods"));
    try {
      await navigator.clipboard.writeText(byId("methods").textContent);
      byId("copy").textContent = "Copied";
    } catch {
      byId("copy").textContent = "Selected: press Ctrl and C"; // a page that is not local or secure has no clipboard
    }
  });
  for (const row of document.querySelectorAll("tr[data-level]")) {
    onActivate(row, () => {
      byId("level").value = row.dataset.level;
      byId("focus").value = "";
      goToEdge(pairOf(row.dataset));
    });
  }
  redraw();
  network.fit();
}

start();
