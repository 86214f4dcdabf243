// Building blocks. Strings always become text nodes, never markup.

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  for (const child of children.flat(Infinity)) if (child) node.append(child);
  return node;
}

function time(nanos) {
  const [size, unit] = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"]].find(([size]) => nanos >= size * 0.9995) ?? [];
  if (!size) return `${Math.round(nanos)} ns`;
  const value = nanos / size;
  return `${value.toFixed((value < 99.95) + (value < 9.995))} ${unit}`;
}

const count = (number) => number.toLocaleString("en");
const percent = (part, whole) => `${whole ? ((100 * part) / whole).toFixed(1) : 0}%`;

// A column is [heading, row => value to sort by, (value, row) => what to show].
function table(rows, columns) {
  const body = element("tbody");
  const isText = ([, value]) => typeof value(rows[0]) === "string";
  const cell = (row) => (column) => {
    const [, value, show = String] = column;
    return element("td", { className: isText(column) ? "text" : "" }, show(value(row), row));
  };
  const fill = () => {
    body.replaceChildren();
    for (const row of rows) body.append(element("tr", {}, columns.map(cell(row))));
  };
  const headings = columns.map((column) => {
    const [name, value] = column;
    const heading = element("th", { className: isText(column) ? "text" : "" }, element("button", {}, name));
    heading.onclick = () => {
      const ascending = heading.ariaSort ? heading.ariaSort === "descending" : isText(column);
      headings.forEach((other) => (other.ariaSort = null));
      heading.ariaSort = ascending ? "ascending" : "descending";
      rows.sort((a, b) => ((value(a) > value(b)) - (value(a) < value(b))) * (ascending ? 1 : -1));
      fill();
    };
    return heading;
  });
  fill();
  return element("div", { className: "scroll" }, element("table", {}, element("thead", {}, element("tr", {}, headings)), body));
}

// A bar is [height, tooltip].
function barChart(bars, axis) {
  const tallest = bars.reduce((most, [height]) => Math.max(most, height), 0);
  const bar = ([height, title]) => element("div", { title, style: `height: max(${height && 1}px, ${percent(height, tallest)})` });
  return [
    element("div", { className: "bars", style: bars.length > 200 ? "gap: 0" : "" }, bars.map(bar)),
    element("div", { className: "axis" }, axis.map((label) => element("span", {}, label))),
  ];
}

