"use strict";
// Tables that sort, search and download. A row's `data-record` holds its values, and a heading's `data-key` names one.

// A spreadsheet takes a cell that starts with an apostrophe as text. `write_csv` has the same rule.
const FORMULA = /^([\t\r]|\s*[=+\-@])/;
const csvCell = (value) =>
  typeof value === "string" ? `"${FORMULA.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"` : `${value ?? ""}`;

function csvOf(records) {
  const lines = [Object.keys(records[0]), ...records.map(Object.values)];
  return `\uFEFF${lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("")}`; // Excel needs the mark for UTF-8
}

const alphabet = new Intl.Collator("en", { numeric: true });

class Table {
  #table; #key = null; #sign = 1; #rows = [];
  #search = html("input", { type: "search", placeholder: "Search", "aria-label": "Search this table", autocomplete: "off" });
  #count = html("span", { class: "soft", "aria-live": "polite" });
  #save = html("button", { type: "button" }, "Download CSV");

  constructor(table) {
    this.#table = table;
    table.parentElement.before(html("div", { class: "tools", "data-for": table.id }, this.#search, this.#count, this.#save));
    this.#search.addEventListener("input", () => this.#show());
    this.#save.addEventListener("click", () => {
      const records = this.#rows.filter(({ element }) => !element.hidden).map(({ record }) => record);
      const href = URL.createObjectURL(new Blob([csvOf(records)], { type: "text/csv" }));
      html("a", { href, download: `${table.id}.csv` }).click();
    });
    this.read();
  }

  // Take up the table's present headings and rows. The order and the search stay as they were.
  read() {
    for (const heading of this.#table.querySelectorAll("th[data-key]")) {
      const button = html("button", { type: "button" }, ...heading.childNodes);
      heading.append(button);
      button.addEventListener("click", () => {
        this.#sign = this.#key === heading.dataset.key ? -this.#sign : 1;
        this.#key = heading.dataset.key;
        this.#show();
      });
    }
    this.#rows = [...this.#table.querySelectorAll("tbody tr")].map((element) => ({
      element,
      record: JSON.parse(element.dataset.record),
      text: [...element.cells].map((cell) => cell.textContent).join(" ").toLowerCase(),
    }));
    this.#show();
  }

  #show() {
    const key = this.#key, words = this.#search.value.toLowerCase().split(/\s+/);
    const order = (a, b) => {
      if (a == null || b == null) return (a == null) - (b == null); // what is missing comes last, either way
      return this.#sign * (typeof a === "string" ? alphabet.compare(a, b) : a - b);
    };
    if (key !== null) this.#rows.sort((a, b) => order(a.record[key], b.record[key]));
    for (const heading of this.#table.querySelectorAll("th[data-key]")) {
      heading.ariaSort = heading.dataset.key !== key ? null : this.#sign > 0 ? "ascending" : "descending";
    }
    for (const { element, text } of this.#rows) element.hidden = !words.every((word) => text.includes(word));
    this.#table.tBodies[0]?.append(...this.#rows.map(({ element }) => element));
    const all = this.#rows.length, found = this.#rows.filter(({ element }) => !element.hidden).length;
    this.#count.textContent = `${found < all ? `${found} of ` : ""}${all} ${all === 1 ? "row" : "rows"}`;
    this.#save.disabled = !found;
  }
}
