// The page's sections.

const data = JSON.parse(document.getElementById("data").textContent);
const section = (title, ...content) => element("div", {}, element("h3", {}, title), content);
const sideBySide = (...sections) => element("div", { className: "columns" }, sections);

function delayColumns(whole) {
  const share = (delay) => element("span", { className: "share", style: `--share: ${percent(delay, whole)}` }, percent(delay, whole));
  return [["Delay", (row) => row.delay, time], ["Share", (row) => row.delay, share]];
}

const countColumn = ["Waits", (row) => row.count, count];
const siteColumn = ["Line", (row) => row.site, (site, row) => [site, element("small", {}, row.function)]];
const stat = (heading, key, show) => [heading, (row) => row.waits?.[key] ?? 0, show];
const waitColumns = [
  stat("Median", "p50", time), stat("p99", "p99", time), stat("Longest", "longest", time),
  stat("Spinning", "spin", time), stat("Asleep", "sleep", time),
  stat("Timeouts", "timeouts", count), stat("Starved", "starvation", count), stat("Handoffs", "handoffs", count),
];

function range(first, last) {
  return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
}

function histogram(buckets) {
  const powers = Object.keys(buckets).map(Number);
  const [first, last] = [powers[0], powers.at(-1)];
  const bar = (power) => [buckets[power] ?? 0, `${time(2 ** power)} to ${time(2 ** (power + 1))}: ${count(buckets[power] ?? 0)} waits`];
  const axis = range(0, 4).map((step) => time(2 ** (first + ((last + 1 - first) * step) / 4)));
  return powers.length > 0 && section("Number of waits, by their length", barChart(range(first, last).map(bar), axis));
}

function shardBalance(shards) {
  const last = Math.min(Number(Object.keys(shards).at(-1)), 4095);
  const bar = (shard) => [shards[shard] ?? 0, `#${shard}: ${time(shards[shard] ?? 0)}`];
  return last >= 0 && section("Delay by shard", barChart(range(0, last).map(bar), ["#0", `#${last}`]));
}

function excerpt({ site, line, lines }) {
  const row = ([number, text]) => element("div", { className: number === line ? "hot" : "" }, `${String(number).padStart(5)}  ${text}`);
  return section(site, element("pre", {}, lines.map(row)));
}

function lockSection({ name, delay, detail }, rank) {
  const delays = delayColumns(delay);
  const pair = [["Holder", (row) => row.holder], ["Waiter", (row) => row.waiter]];
  const holds = [siteColumn, ["Acquisitions", (row) => row.count, count], ["Held", (row) => row.held, time], ["Longest", (row) => row.longest, time]];
  return element(
    "section", { id: `lock-${rank}` },
    element("h2", {}, name),
    detail.hints.map((hint) => element("p", { className: "hint" }, hint)),
    detail.holders.length > 0 && [
      sideBySide(
        section("Who holds", table(detail.holders, [siteColumn, ...delays, countColumn])),
        section("Who blocks whom", table(detail.blockings, [...pair, ...delays])),
      ),
      section("Who waits", table(detail.waiters, [siteColumn, ...delays, countColumn, ...waitColumns])),
    ],
    detail.holds.length > 0 && section("All holds", table(detail.holds, holds)),
    sideBySide(histogram(detail.histogram), shardBalance(detail.shards)),
    sideBySide(detail.sources.map(excerpt)),
  );
}

function overview() {
  const total = data.locks.reduce((sum, lock) => sum + lock.delay, 0);
  const rows = data.locks.map((lock, rank) => ({ ...lock, rank }));
  const link = (name, lock) => (lock.detail ? element("a", { href: `#lock-${lock.rank}` }, name) : name);
  const graph = (title, id, about) => data[id] && [element("h2", {}, title), element("p", { className: "faint" }, about), flamegraph(id, data[id])];
  return [
    data.locks[0].detail.hints.slice(0, 1).map((hint) => element("p", { className: "hint" }, element("b", {}, `${data.locks[0].name}: `), hint)),
    element("div", { id: "locks" }, table(rows, [["Lock", (lock) => lock.name, link], ...delayColumns(total), countColumn, ...waitColumns])),
    graph("Holders: who made others wait", "holders", "Blue is the lock, red the line that took it, yellow its callers. Grey is time in which the lock was free and a waiter was waking up. Click a frame to zoom."),
    graph("Waiters: who waited", "waiters", "The same delay, by the line that waited."),
  ];
}

document.querySelector("main").append(
  element(
    "div", {},
    element("p", {}, data.headline),
    data.note && element("p", { className: "hint" }, data.note),
    data.openWaits.length > 0 && section("Still waiting when the profile was taken", data.openWaits.map((wait) => element("p", { className: "alarm" }, wait))),
    data.locks.length > 0 && overview(),
    data.locks.filter((lock) => lock.detail).map(lockSection),
  ),
);
