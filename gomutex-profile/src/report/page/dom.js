// Building blocks. Strings always become text nodes, never markup.

/** @import { Column, Content } from "./data" */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<Omit<HTMLElementTagNameMap[Tag], "style">> & { style?: string }} properties
 * @param {Content[]} children
 */
export function element(tag, properties, ...children) {
  const node = document.createElement(tag);
  /** @type {(child: Content) => void} */
  const add = (child) => {
    if (Array.isArray(child)) child.forEach(add);
    else if (child) node.append(child);
  };
  Object.assign(node, properties);
  add(children);
  return node;
}

/**
 * Sets what is between backticks as code.
 * @param {string} text
 */
export const prose = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));

/** @param {number} nanos */
export function time(nanos) {
  /** @type {[number, string][]} */
  const units = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"]];
  const [size, unit] = units.find(([size]) => nanos >= size * 0.9995) ?? [];
  if (!size) return `${Math.round(nanos)} ns`;
  const value = nanos / size;
  return `${value.toFixed(Number(value < 99.95) + Number(value < 9.995))} ${unit}`;
}

/** @param {number} number */
export const count = (number) => number.toLocaleString("en");

/** @type {(part: number, whole: number) => string} */
export const percent = (part, whole) => `${whole ? ((100 * part) / whole).toFixed(1) : 0}%`;

/**
 * A table that sorts by a click on a heading.
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 */
export function table(rows, columns) {
  const body = element("tbody", {});
  /** @param {Column<Row>} column */
  const kind = ([, value]) => (typeof value(rows[0]) === "string" ? "text" : "");
  /** @type {(row: Row, column: Column<Row>) => Content} */
  const cell = (row, column) => element("td", { className: kind(column) }, (column[2] ?? ((row) => String(column[1](row))))(row));
  const fill = () => {
    body.replaceChildren();
    for (const row of rows) body.append(element("tr", {}, columns.map((column) => cell(row, column))));
  };
  const headings = columns.map((column) => {
    const [name, value] = column;
    const heading = element("th", { className: kind(column) }, element("button", {}, name));
    heading.onclick = () => {
      const ascending = heading.ariaSort ? heading.ariaSort === "descending" : kind(column) === "text";
      headings.forEach((other) => (other.ariaSort = null));
      heading.ariaSort = ascending ? "ascending" : "descending";
      rows.sort((a, b) => (Number(value(a) > value(b)) - Number(value(a) < value(b))) * (ascending ? 1 : -1));
      fill();
    };
    return heading;
  });
  fill();
  return element("div", { className: "scroll" }, element("table", {}, element("thead", {}, element("tr", {}, headings)), body));
}

/**
 * @param {[height: number, tooltip: string][]} bars
 * @param {string[]} axis
 * @param {number} least The height at the top, unless a bar is taller.
 */
export function barChart(bars, axis, least = 0) {
  const tallest = bars.reduce((most, [height]) => Math.max(most, height), least);
  const drawn = bars.map(([height, title]) => element("div", { title, style: `height: max(${height && 1}px, ${percent(height, tallest)})` }));
  return [
    element("div", { className: "bars", style: bars.length > 200 ? "gap: 0" : "" }, drawn),
    axis.length > 0 && element("div", { className: "axis" }, axis.map((label) => element("span", {}, label))),
  ];
}
