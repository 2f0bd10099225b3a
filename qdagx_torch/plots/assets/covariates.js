"use strict";
// The controls that set the covariates, and each edge as it stands for that setting.

const IN_SIGHT = 5; // controls; the others fold away

class Covariates {
  #data; #setting = new Map(); // from a covariate's number to the position of its value
  #decoded = new Map();

  // `box` is null if no covariate can be set.
  constructor(box, data, onChange) {
    this.#data = data;
    const all = Object.entries(data.covariates);
    for (const [k, { usual }] of all) this.#setting.set(+k, usual);
    const controls = all
      .filter(([, { values }]) => values.length > 1)
      .sort(([, a], [, b]) => b.edges - a.edges) // those that most edges vary with come first
      .map(([k, covariate]) => this.#control(+k, covariate, onChange));
    const rest = controls.splice(IN_SIGHT);
    box?.append(...controls);
    if (rest.length) box?.append(html("details", {}, html("summary", {}, `${rest.length} more`), html("div", { class: "controls" }, ...rest)));
  }

  #control(k, { label, values, usual, discrete, edges }, onChange) {
    const shown = html("output", {}, discrete ? "" : `${values[usual]}`);
    const control = discrete
      ? html("select", {}, ...values.map((text, value) => html("option", { value }, `${text}`)))
      : html("input", { type: "range", min: 0, max: values.length - 1, "aria-valuetext": values[usual] });
    filled(control, { id: `covariate-${k}`, "aria-label": label, autocomplete: "off" }, []).value = usual;
    control.addEventListener("input", () => {
      this.#setting.set(k, +control.value);
      if (!discrete) control.ariaValueText = shown.textContent = values[control.value];
      onChange();
    });
    return html("label", { for: control.id }, html("span", {}, `${edges ? "◆ " : ""}${label} `, shown), control);
  }

  // Where a covariate's value stands on its axis, from 0 to 1.
  placeOf(k) {
    return this.#setting.get(k) / (this.#data.covariates[k].values.length - 1);
  }

  describe() {
    const { covariates } = this.#data;
    return [...this.#setting].map(([k, place]) => `${covariates[k].label} = ${covariates[k].values[place]}`).join("; ");
  }

  // The probability that the pair is joined, as `weight`, and the edge's mean strength `b`.
  edgeAt(edge) {
    const { on, b } = this.#means(edge);
    return { weight: edge.probability * on, b: edge.unit * b };
  }

  // A draw is a threshold, theta at the usual values, and a coefficient for each shape. b is theta beyond the threshold, else 0.
  #means({ sources, table }) {
    const shapes = sources.flatMap((k) => this.#shapesOf(this.#data.sources[k]));
    const draws = this.#numbers(table), width = 2 + shapes.length, count = draws.length / width;
    let on = 0, b = 0;
    for (let start = 0; start < draws.length; start += width) {
      const theta = shapes.reduce((sum, shape, k) => sum + shape * draws[start + 2 + k], draws[start + 1]);
      if (Math.abs(theta) >= draws[start]) [on, b] = [on + 1, b + theta];
    }
    return { on: on / count, b: b / count };
  }

  // A source has a row for each combination of its members' values.
  #shapesOf({ members, rank, shapes }) {
    const row = members.reduce((before, k) => before * this.#data.covariates[k].values.length + this.#setting.get(k), 0);
    return [...this.#numbers(shapes).subarray(row * rank, (row + 1) * rank)];
  }

  // In [-1, 1].
  #numbers(text) {
    if (!this.#decoded.has(text)) this.#decoded.set(text, Float32Array.from(atob(text), (letter) => (2 * letter.charCodeAt(0)) / this.#data.top - 1));
    return this.#decoded.get(text);
  }
}
