// A flamegraph that grows downwards from the locks, with zoom, search and a switch for library frames.

import { element, percent, time } from "./dom.js";

/** @import { Graphs, Tree } from "./data" */
/** @typedef {{ name: string, kind: string, value: number, parent?: Box, children: Box[] }} Box */

const ROW = 24;
const NARROWEST = 0.0005;

/** @param {Tree} tree */
function grow({ labels, boxes }) {
  /** @type {Box} */
  const root = { name: "all", kind: "library", value: 0, children: [] };
  const open = [root];
  for (const [depth, label, value] of boxes) {
    const [name, kind] = labels[label];
    open[depth + 1] = { name, kind, value, parent: open[depth], children: [] };
    open[depth].children.push(open[depth + 1]);
    if (depth === 0) root.value += value;
  }
  return root;
}

/**
 * @param {string} id
 * @param {Graphs} graphs
 */
export function flamegraph(id, graphs) {
  let root = grow(graphs.folded);
  let zoomed = root;

  const canvas = element("div", { className: "flame" });
  const pointed = element("div", { className: "pointed" });
  const matched = element("span", { className: "matched faint" });
  const search = element("input", { type: "search", placeholder: "Search frames", ariaLabel: "Search frames", oninput: draw });
  const reset = element("button", { onclick: () => zoom(root) }, "Reset zoom");
  const unfold = element("input", { type: "checkbox" });
  unfold.onchange = () => zoom((root = grow(unfold.checked ? graphs.full : graphs.folded)));

  /** @param {Box} box */
  const matches = (box) => search.value && box.name.toLowerCase().includes(search.value.toLowerCase());
  /** @type {(box: Box) => number} */
  const sum = (box) => (matches(box) ? box.value : box.children.reduce((all, child) => all + sum(child), 0));

  /** @param {Box} box */
  function zoom(box) {
    zoomed = box;
    draw();
  }

  function draw() {
    let rows = 0;
    /** @type {(box: Box, left: number, width: number, row: number) => void} */
    const place = (box, left, width, row) => {
      const title = `${box.name}: ${time(box.value)}, ${percent(box.value, root.value)}`;
      const properties = {
        className: `frame ${box.kind} ${matches(box) ? "match" : ""}`,
        style: `left: ${100 * left}%; width: ${100 * width}%; top: ${row * ROW}px`,
        title,
        onclick: () => zoom(box),
        onmouseenter: () => (pointed.textContent = title),
      };
      canvas.append(element("div", properties, width > 0.02 && element("bdi", {}, box.name)));
      rows = Math.max(rows, row + 1);
    };
    /** @type {(box: Box, left: number, row: number) => void} */
    const placeChildren = (box, left, row) => {
      for (const child of box.children.sort((a, b) => b.value - a.value)) {
        const width = child.value / zoomed.value;
        if (width < NARROWEST) break;
        place(child, left, width, row);
        placeChildren(child, left, row + 1);
        left += width;
      }
    };
    canvas.replaceChildren();
    const path = [];
    for (let box = zoomed; box.parent; box = box.parent) path.unshift(box);
    path.forEach((box, row) => place(box, 0, 1, row));
    placeChildren(zoomed, 0, path.length);
    canvas.style.height = `${rows * ROW}px`;
    reset.disabled = zoomed === root;
    matched.textContent = search.value && `${time(sum(root))} matched, ${percent(sum(root), root.value)}`;
  }

  draw();
  const tools = element("div", { className: "tools" }, search, reset, element("label", {}, unfold, " Show library frames"), matched);
  return element("div", { id }, tools, canvas, pointed);
}
