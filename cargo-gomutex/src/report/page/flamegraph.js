// A flamegraph from folded stacks, with zoom and search.

function parseFolded(folded) {
  const frame = (name, parent) => ({ name, parent, value: 0, kind: "", children: new Map() });
  const root = frame("all");
  for (const line of folded.split("\n").filter(Boolean)) {
    const space = line.lastIndexOf(" ");
    let node = root;
    for (const name of line.slice(0, space).split(";")) {
      if (!node.children.has(name)) node.children.set(name, frame(name, node));
      node = node.children.get(name);
    }
    node.kind = "lock";
    node.parent.kind = ["[wake-up]", "[other]"].includes(node.parent.name) ? "nobody" : "site";
    for (; node; node = node.parent) node.value += Number(line.slice(space + 1));
  }
  return root;
}

function flamegraph(id, folded) {
  const ROW = 22;
  const NARROWEST = 0.0005;
  const root = parseFolded(folded);
  let zoomed = root;

  const canvas = element("div", { className: "flame" });
  const pointed = element("div", { className: "pointed" });
  const matched = element("span", { className: "matched faint" });
  const search = element("input", { type: "search", placeholder: "Search frames", ariaLabel: "Search frames", oninput: draw });
  const reset = element("button", { onclick: () => zoom(root) }, "Reset zoom");

  const matches = (node) => search.value && node.name.toLowerCase().includes(search.value.toLowerCase());
  const sum = (node) => (matches(node) ? node.value : [...node.children.values()].reduce((all, child) => all + sum(child), 0));

  function zoom(node) {
    zoomed = node;
    draw();
  }

  function draw() {
    let rows = 0;
    function place(node, left, width, row) {
      const title = `${node.name}: ${time(node.value)}, ${percent(node.value, root.value)}`;
      const properties = {
        className: `frame ${node.kind} ${matches(node) ? "match" : ""}`,
        style: `left: ${100 * left}%; width: ${100 * width}%; bottom: ${row * ROW}px`,
        title,
        onclick: () => zoom(node),
        onmouseenter: () => (pointed.textContent = title),
      };
      canvas.append(element("div", properties, width > 0.02 && element("bdi", {}, node.name)));
      rows = Math.max(rows, row + 1);
    }
    function placeChildren(node, left, row) {
      for (const child of node.children.values()) {
        const width = child.value / zoomed.value;
        if (width >= NARROWEST) {
          place(child, left, width, row);
          placeChildren(child, left, row + 1);
        }
        left += width;
      }
    }
    canvas.replaceChildren();
    const path = [];
    for (let node = zoomed; node; node = node.parent) path.unshift(node);
    path.forEach((node, row) => place(node, 0, 1, row));
    placeChildren(zoomed, 0, path.length);
    canvas.style.height = `${rows * ROW}px`;
    reset.disabled = zoomed === root;
    matched.textContent = search.value && `${time(sum(root))} matched, ${percent(sum(root), root.value)}`;
  }

  draw();
  return element("div", { id }, element("div", { className: "tools" }, search, reset, matched), canvas, pointed);
}

