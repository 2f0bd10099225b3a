"use strict";
// A graph in SVG that can be panned, zoomed and rearranged. Its looks are attributes, so that a saved picture keeps them.

const FONT_SIZE = 16, FONT = "Arial, sans-serif";
const LEAST_SCALE = 0.02, MOST_SCALE = 10; // pixels to one of the graph's units
const CLICK_SLACK = 4; // pixels that a pointer may slip before a click becomes a drag
const OUTLINES = {
  dot: "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0Z",
  square: "M-.9-.9h1.8v1.8h-1.8Z",
  diamond: "M0-1.15L1.15 0L0 1.15L-1.15 0Z",
  triangle: "M0-1.15L1.2.95H-1.2Z",
  triangleDown: "M0 1.15L1.2-.95H-1.2Z",
};

const NOT_XML = /[\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu; // a saved picture cannot hold these

class Network {
  #box; #picture; #links = svg("g", {}); #tip = html("div", { class: "tip", hidden: "" });
  #nodes; #placed; #edges = []; #items = new WeakMap();
  #view = { x: 0, y: 0, scale: 1 }; // x and y are at the middle of the box
  #pointers = new Map(); #press = null;

  // `nodes` are {lines, x, y, shift, shape, colour}, where `shift` leads to the label's middle. One without `x` is not shown.
  // `onClick` gets {node}, {edge} or, for the background, {}.
  constructor(box, nodes, onClick) {
    this.#box = box;
    this.#nodes = nodes.map(({ lines = [], x, y, shift, shape, colour }, id) => {
      const mark = svg("path", { d: OUTLINES[shape], fill: colour, stroke: "#1d2733", "vector-effect": "non-scaling-stroke" });
      const height = (k) => shift[1] + FONT_SIZE * (k + 0.85 - lines.length / 2);
      const spans = lines.map((line, k) => svg("tspan", { x: shift[0], y: height(k) }, line.replace(NOT_XML, " ")));
      const text = svg("text", { stroke: "#fff", "stroke-width": 4, "stroke-linejoin": "round", "paint-order": "stroke" }, ...spans);
      const node = { node: id, x, y, mark, text, element: svg("g", { class: "node", "data-id": id }, mark, text) };
      this.#items.set(node.element, node);
      return node;
    });
    const font = { "font-size": FONT_SIZE, "font-family": FONT, "text-anchor": "middle" };
    this.#placed = this.#nodes.filter(({ x }) => x !== undefined);
    this.#picture = svg("svg", font, this.#links, ...this.#placed.map(({ element }) => element));
    box.append(this.#picture, this.#tip);
    new ResizeObserver(() => this.#look({})).observe(box);
    box.addEventListener("pointerdown", (event) => this.#down(event));
    box.addEventListener("pointermove", (event) => (this.#pointers.has(event.pointerId) ? this.#drag(event) : this.#hover(event)));
    box.addEventListener("pointerup", (event) => this.#up(event, onClick));
    box.addEventListener("pointercancel", (event) => this.#up(event, () => {}));
    box.addEventListener("pointerleave", () => (this.#tip.hidden = true));
    // A bare wheel scrolls the page, which would otherwise stop at the graph. A touchpad's pinch arrives with Ctrl.
    box.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      const pixels = event.deltaMode ? 16 * event.deltaY : event.deltaY;
      this.#zoom(Math.exp(-Math.max(-20, Math.min(pixels, 20)) / 100), this.#offset(event));
    }, { passive: false });
  }

  // `nodes` are {size, faint, selected, title}, and `edges` {id, from, to, width, colour, opacity, open, varies, selected, bend, title}.
  // `bend` is how far the middle of an edge lies from the straight line, as a share of its length.
  draw(nodes, edges) {
    nodes.forEach(({ size, faint, selected, title }, id) => {
      const node = Object.assign(this.#nodes[id], { title, size });
      filled(node.mark, { transform: `scale(${size})`, opacity: faint ? 0.35 : 1, "stroke-width": selected ? 2.5 : 1 }, []);
      filled(node.text, { fill: faint ? "#8a95a1" : "#1d2733" }, []);
    });
    this.#edges = edges.map(({ id, from, to, width, colour, opacity, open, varies, selected, bend, title }) => {
      const thick = selected ? width + 3 : width, half = 4 + 1.2 * thick;
      const line = svg("path", { class: "line", stroke: colour, "stroke-width": thick, "stroke-opacity": opacity, style: `--width: ${thick}px` });
      if (open) line.setAttribute("stroke-dasharray", "7 7");
      const target = svg("path", { stroke: "transparent", "stroke-width": 12 });
      const heads = open ? [] : [svg("path", { class: "head", d: `M0 0l${-2 * half} ${0.7 * half}v${-1.4 * half}Z`, fill: colour, "fill-opacity": opacity })];
      const marks = varies ? [svg("path", { class: "varies", d: "M0-10L7 0L0 10L-7 0Z", fill: colour, stroke: "#fff" })] : [];
      const element = svg("g", { class: "edge", "data-id": id, "data-from": from, "data-to": to, fill: "none" }, target, line, ...heads, ...marks);
      const edge = { edge: id, ends: [this.#nodes[from], this.#nodes[to]], bend, title, half, paths: [target, line], heads, marks, element };
      this.#items.set(element, edge);
      return edge;
    });
    this.#links.replaceChildren(...this.#edges.map(({ element }) => element));
    this.#tip.hidden = true;
    this.#place(this.#placed, this.#edges);
  }

  // Show the nodes with these ids, or all if there is none.
  fit(ids = [], mostScale = 1) {
    const nodes = ids.length ? ids.map((id) => this.#nodes[id]) : this.#placed;
    const boxes = nodes.map(({ x, y, element }) => [x, y, element.getBBox()]), margin = 16;
    const left = Math.min(...boxes.map(([x, , box]) => x + box.x)) - margin;
    const right = Math.max(...boxes.map(([x, , box]) => x + box.x + box.width)) + margin;
    const top = Math.min(...boxes.map(([, y, box]) => y + box.y)) - margin;
    const bottom = Math.max(...boxes.map(([, y, box]) => y + box.y + box.height)) + margin;
    const scale = Math.min(this.#box.clientWidth / (right - left), this.#box.clientHeight / (bottom - top), mostScale);
    this.#look({ x: (left + right) / 2, y: (top + bottom) / 2, scale: scale || 1 });
  }

  // What is in view, as the address of a PNG.
  async png() {
    const size = { width: 2 * this.#box.clientWidth, height: 2 * this.#box.clientHeight };
    const source = new XMLSerializer().serializeToString(filled(this.#picture.cloneNode(true), size, []));
    const image = html("img", { src: `data:image/svg+xml,${encodeURIComponent(source)}` });
    await image.decode();
    const canvas = html("canvas", size), context = canvas.getContext("2d");
    context.fillStyle = "#fff";
    context.fillRect(0, 0, size.width, size.height);
    context.drawImage(image, 0, 0);
    return canvas.toDataURL("image/png");
  }

  #place(nodes, edges) {
    for (const { element, x, y } of nodes) element.setAttribute("transform", `translate(${x} ${y})`);
    for (const { ends: [from, to], bend, half, paths, heads, marks } of edges) {
      const dx = to.x - from.x, dy = to.y - from.y;
      const control = [from.x + dx / 2 + 2 * bend * dy, from.y + dy / 2 - 2 * bend * dx];
      const angle = Math.atan2(to.y - control[1], to.x - control[0]);
      const before = (gap) => `${to.x - gap * Math.cos(angle)} ${to.y - gap * Math.sin(angle)}`;
      const end = before(heads.length ? to.size + 2 + 2 * half : 0);
      for (const path of paths) path.setAttribute("d", `M${from.x} ${from.y}Q${control.join(" ")} ${end}`);
      for (const mark of marks) mark.setAttribute("transform", `translate(${from.x + dx / 2 + bend * dy} ${from.y + dy / 2 - bend * dx})`);
      for (const head of heads) head.setAttribute("transform", `translate(${before(to.size + 2)}) rotate(${(180 / Math.PI) * angle})`);
    }
  }

  #look(change) {
    const { x, y, scale } = Object.assign(this.#view, change);
    const width = this.#box.clientWidth / scale, height = this.#box.clientHeight / scale;
    this.#picture.setAttribute("viewBox", `${x - width / 2} ${y - height / 2} ${width} ${height}`);
  }

  // An event's place in pixels, from the middle of the box.
  #offset({ clientX, clientY }) {
    const { left, top, width, height } = this.#box.getBoundingClientRect();
    return [clientX - left - width / 2, clientY - top - height / 2];
  }

  // What lies at `offset` stays there.
  #zoom(factor, offset) {
    const { x, y, scale } = this.#view, next = Math.max(LEAST_SCALE, Math.min(scale * factor, MOST_SCALE));
    const shift = 1 / scale - 1 / next;
    this.#look({ x: x + shift * offset[0], y: y + shift * offset[1], scale: next });
  }

  #itemAt({ target }) {
    return this.#items.get(target.closest(".node, .edge")) ?? {};
  }

  #hover(event) {
    const { title } = this.#itemAt(event), [x, y] = this.#offset(event);
    this.#tip.hidden = !title;
    if (!title) return;
    this.#tip.textContent = title;
    // It opens towards the middle, so that the box never cuts it off.
    this.#tip.style.left = `calc(50% + ${x}px)`;
    this.#tip.style.top = `calc(50% + ${y}px)`;
    this.#tip.style.translate = [x, y].map((place) => (place > 0 ? "calc(-100% - 10px)" : "14px")).join(" ");
  }

  #down(event) {
    if (event.button) return;
    this.#press = this.#pointers.size ? { item: {}, moved: true } : { item: this.#itemAt(event), moved: false };
    this.#pointers.set(event.pointerId, this.#offset(event));
    this.#box.setPointerCapture(event.pointerId);
    this.#tip.hidden = true;
  }

  #drag(event) {
    const before = this.#pointers.get(event.pointerId), now = this.#offset(event);
    const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
    if (!this.#press.moved && apart(before, now) < CLICK_SLACK) return;
    this.#press.moved = true;
    this.#pointers.set(event.pointerId, now);
    const { x, y, scale } = this.#view, { item } = this.#press;
    const [dx, dy] = [0, 1].map((k) => (now[k] - before[k]) / scale / this.#pointers.size);
    if (item.node !== undefined) {
      Object.assign(item, { x: item.x + dx, y: item.y + dy });
      return this.#place([item], this.#edges.filter(({ ends }) => ends.includes(item)));
    }
    this.#look({ x: x - dx, y: y - dy });
    const finger = [...this.#pointers.values()].find((place) => place !== now);
    if (finger) this.#zoom(apart(now, finger) / apart(before, finger) || 1, now.map((place, k) => (place + finger[k]) / 2));
  }

  #up(event, onClick) {
    if (this.#pointers.delete(event.pointerId) && !this.#press.moved) onClick(this.#press.item);
  }
}
