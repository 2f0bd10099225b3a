"use strict";
// Elements and small charts. Text only ever enters the page as text nodes, so a label cannot become markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const percent = (share) => `${Math.round(100 * share)}%`;
function short(value, digits = 3) {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e6) ? value.toExponential(digits - 1) : `${+value.toPrecision(digits)}`;
}

const WIDTH = 345, LEFT = 48, RIGHT = 14, TOP = 8;
const BLUE = "#0072B2";

// A frame whose x runs over [0, 1]. Ticks are [place, text].
function frame({ height, low, high, xTicks, yTicks, margin, name }) {
  const slanted = xTicks.map(([, text]) => text).join("").length > 40;
  const x = (place) => LEFT + ((place + margin) / (1 + 2 * margin)) * (WIDTH - LEFT - RIGHT);
  const y = (value) => TOP + ((high - value) / (high - low)) * height;
  const viewBox = `0 0 ${WIDTH} ${TOP + height + (slanted ? 60 : 20)}`;
  const chart = svg("svg", { viewBox, role: "img", "aria-label": name });
  for (const [value, text] of yTicks) {
    const stroke = value === 0 ? "#8a95a1" : "#e6e9ed";
    chart.append(
      svg("line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y(value), y2: y(value), stroke }),
      svg("text", { x: LEFT - 5, y: y(value) + 4, "text-anchor": "end" }, text),
    );
  }
  for (const [place, text] of xTicks) {
    const transform = `translate(${x(place)} ${TOP + height + 15}) rotate(${slanted ? -40 : 0})`;
    const anchor = slanted || x(place) + 3 * text.length > WIDTH ? "end" : "middle";
    const shown = slanted && text.length > 13 ? `${text.slice(0, 12)}…` : text;
    chart.append(svg("text", { transform, "text-anchor": anchor }, shown, svg("title", {}, text)));
  }
  const points = (places, values) => places.map((place, k) => `${x(place)},${y(values[k])}`);
  return { chart, x, y, points };
}

function roundTicks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= (high - low) / 5);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push([k * step, short(k * step, Math.max(2, 1 + Math.floor(Math.log10(Math.abs(k) * 5 || 1))))]);
  return ticks;
}

// The covariate's values stand evenly on [0, 1]. `dots` are [place, b], and so is `marked`, unless it is undefined.
function curveChart(covariate, { mean, lower, upper, probability }, dots, marked) {
  const { values, discrete } = covariate, last = values.length - 1, height = 130, places = values.map((_, k) => k / last);
  const all = [0, ...lower, ...upper, ...mean, ...dots.map(([, b]) => b), marked?.[1] ?? 0];
  const pad = (Math.max(...all) - Math.min(...all)) * 0.06 || 1;
  const low = Math.min(...all) - pad, high = Math.max(...all) + pad, margin = discrete ? 0.5 / last : 0;
  const ticked = [...values.keys()].filter((k) => discrete || k % Math.ceil(last / 6) === 0);
  const xTicks = ticked.map((k) => [places[k], `${values[k]}`]);
  const name = `Strength against ${covariate.label}`;
  const { chart, x, y, points } = frame({ height, low, high, xTicks, yTicks: roundTicks(low, high), margin, name });
  const border = (k) => x(k === 0 ? -margin : k > last ? 1 + margin : (places[k - 1] + places[k]) / 2);
  probability.forEach((chance, k) => {
    const box = { x: border(k), width: border(k + 1) - border(k), y: TOP, height };
    if (chance < 0.5) chart.prepend(svg("rect", { ...box, class: "off", fill: "#e3e6ea", "shape-rendering": "crispEdges" }));
  });
  const band = { class: "band", fill: BLUE, opacity: 0.22 };
  if (discrete) {
    places.forEach((place, k) =>
      chart.append(svg("rect", { ...band, x: x(place) - 7, width: 14, y: y(upper[k]), height: y(lower[k]) - y(upper[k]) })));
  } else {
    chart.append(svg("polygon", { ...band, points: [...points(places, lower), ...points(places, upper).reverse()].join(" ") }));
  }
  const dot = ([place, b], attributes) => svg("circle", { cx: x(place), cy: y(b), ...attributes });
  chart.append(...dots.map((own) => dot(own, { class: "individual", r: 1.4, fill: "#1d2733", opacity: 0.3 })));
  if (discrete) chart.append(...places.map((place, k) => dot([place, mean[k]], { r: 4, fill: BLUE })));
  else chart.append(svg("polyline", { class: "mean", points: points(places, mean).join(" "), fill: "none", stroke: BLUE, "stroke-width": 2.2 }));
  if (marked) chart.append(dot(marked, { class: "marked", r: 5, fill: "#E69F00", stroke: "#1d2733" }));
  return chart;
}

// A child against its parent, each on a linear axis. `others` are the middles of other levels, as [tau, heights].
function shapeChart(parent, child, [middle, lower, upper], others, name) {
  const { values, discrete } = parent, first = values[0], last = values.at(-1);
  const placeOf = (value) => (value - first) / (last - first), places = values.map(placeOf);
  const all = [...lower, ...upper, ...[middle, ...others.map(([, heights]) => heights)].flat()].filter(Number.isFinite);
  const pad = (Math.max(...all) - Math.min(...all)) * 0.06 || 1, low = Math.min(...all) - pad, high = Math.max(...all) + pad;
  const ticks = (axis, from, to, longest) =>
    axis.labels.length || axis.discrete
      ? axis.values.map((value, k) => [value, axis.labels[k]?.slice(0, longest) ?? short(value, 4)]).filter(([value]) => from <= value && value <= to)
      : roundTicks(from, to);
  const xTicks = ticks(parent, first, last).map(([value, text]) => [placeOf(value), text]);
  const margin = discrete ? 0.5 / (values.length - 1) : 0;
  const { chart, x, y, points } = frame({ height: 150, low, high, xTicks, yTicks: ticks(child, low, high, 7), margin, name });
  const line = (heights, colour, width, title) => {
    const drawn = points(places, heights).map((point, k) => {
      if (!Number.isFinite(heights[k])) return "";
      return discrete ? `M${point}m-7,0h14` : Number.isFinite(heights[k - 1]) ? `L${point}` : `M${point}`;
    });
    return svg("path", { class: title ? "level" : "mean", d: drawn.join(""), fill: "none", stroke: colour, "stroke-width": width }, svg("title", {}, title));
  };
  const band = { class: "band", fill: BLUE, opacity: 0.22 };
  if (discrete) {
    chart.append(...places.map((place, k) => svg("rect", { ...band, x: x(place) - 7, width: 14, y: y(upper[k]), height: y(lower[k]) - y(upper[k]) })));
  } else {
    chart.append(svg("polygon", { ...band, points: [...points(places, lower), ...points(places, upper).reverse()].join(" ") }));
  }
  chart.append(...others.map(([tau, heights]) => line(heights, "#8a95a1", 0.8, `τ = ${tau}`)), line(middle, BLUE, 2.2, ""));
  return chart;
}

function shareChart(taus, shares, level) {
  const every = Math.ceil(taus.length / 10);
  const xTicks = taus.filter((_, k) => k % every === 0).map((tau) => [tau, `${tau}`]);
  const yTicks = [0, 0.5, 1].map((share) => [share, `${share}`]);
  const name = "Mean probability against the quantile level";
  const { chart, x, y, points } = frame({ height: 64, low: 0, high: 1, xTicks, yTicks, margin: 0, name });
  chart.append(
    svg("polyline", { points: points(taus, shares).join(" "), fill: "none", stroke: BLUE, "stroke-width": 1.5 }),
    ...taus.map((tau, k) => svg("circle", { cx: x(tau), cy: y(shares[k]), r: k === level ? 5 : 2.5, fill: BLUE })),
  );
  return chart;
}
