// The whole cluster at a glance: is the data safe, what is wrong, and what is going on.

import { adminGet } from "../api/admin.js";
import { may } from "../api/session.js";
import { h, patch, replace } from "../ui/dom.js";
import { count, number, sentence, size } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { live } from "../ui/live.js";
import { badge, command, copyable, fillBar, route, section } from "../ui/widgets.js";
import { diskFill, diskState, nodeBadge, ZONE_TONES } from "./health.js";
import { activeJobs } from "./jobs.js";
import { trafficCharts } from "./traffic.js";

const MAX_PROBLEMS = 8;

/**
 * @param {Status} status
 * @returns {["good" | "warn" | "bad", string, string]}
 */
function verdict({ health, stripes, census, encryption, can_lose: margin }) {
  if (stripes.lost > 0) {
    const detail = `${count(stripes.lost, "stripe")} cannot be read until disks return.`;
    return ["bad", "Some data is out of reach", detail];
  }
  if (encryption.lacks_keys) {
    return ["bad", "A master key is missing", "This gateway may be unable to read or write."];
  }
  if (census && !census.stripes.complete && health !== "unavailable") {
    return ["warn", "Counting", "More stripes may be damaged or lost than are shown so far."];
  }
  if (health === "unavailable") return ["bad", "Writes are refused", "Every object can be read."];

  const zones = margin.zones > 0 ? `any ${count(margin.zones, "zone")} or ` : "";
  const detail =
    margin.nodes > 0
      ? `Every object stays readable if you lose ${zones}any ${count(margin.nodes, "node")}.`
      : "Every object can be read, but losing one more node may change that.";
  return health === "ok" ? ["good", "Healthy", detail] : ["warn", "Degraded", detail];
}

/**
 * @param {number} value
 * @param {string} noun
 */
function margin(value, noun) {
  return h(
    "div",
    {},
    h("strong", {}, value),
    h("small", {}, `more ${noun}${value === 1 ? "" : "s"} can be lost`),
  );
}

/** @param {Status} status */
function drawVerdict(status) {
  const [tone, title, detail] = verdict(status);
  return h(
    "div",
    { class: `card verdict ${tone}` },
    icon(tone),
    h("div", { role: "status" }, h("h1", {}, title), h("p", {}, detail)),
    h(
      "div",
      { class: "margins" },
      margin(status.can_lose.zones, "zone"),
      margin(status.can_lose.nodes, "node"),
    ),
  );
}

/**
 * @param {string} title
 * @param {string} value
 * @param {Child} detail
 */
function tile(title, value, detail) {
  return h("div", { class: "card tile" }, h("h3", {}, title), h("strong", {}, value), detail);
}

/** @param {Status} status */
function drawTiles({ bytes, stripes, nodes, default_layout: layout, encryption }) {
  const disks = nodes.flatMap((node) => node.disks);
  const online = disks.filter((disk) => disk.condition === "online").length;
  const up = nodes.filter((node) => node.state === "up").length;
  const trouble = [
    stripes.lost > 0 && badge("bad", `${number(stripes.lost)} lost`),
    stripes.damaged > 0 && badge("warn", `${number(stripes.damaged)} damaged`),
  ];
  const whole = `All whole · ${layout}${encryption.at_rest ? " · encrypted" : ""}`;
  const used = fillBar(bytes.capacity - bytes.free, bytes.capacity, "Fill of the cluster");
  return h(
    "div",
    { class: "tiles" },
    tile("Stored", size(bytes.logical), h("small", {}, `${size(bytes.raw)} with parity`)),
    tile(
      "Space",
      `${size(bytes.free)} free`,
      h("div", { class: "fill" }, used, h("small", {}, `of ${size(bytes.capacity)}`)),
    ),
    tile("Stripes", number(stripes.total), h("small", {}, stripes.damaged ? trouble : whole)),
    tile(
      "Nodes up",
      `${up} of ${nodes.length}`,
      h("small", {}, `${online} of ${count(disks.length, "disk")} online`),
    ),
  );
}

/** @param {string} text in which commands stand between backticks */
function withCommands(text) {
  return text.split("`").map((part, index) => (index % 2 ? command(part) : part));
}

/** @param {Problem} problem */
function drawProblem({ severity, problem, remedy, command: step }) {
  const tone = severity === "critical" ? "bad" : "warn";
  const text = h("div", {}, h("strong", {}, sentence(problem)), h("p", {}, withCommands(remedy)));
  const attributes = { class: tone, "data-key": step };
  return h("li", attributes, icon(tone), text, step && copyable(step, "command"));
}

/** @param {Problem[]} problems */
function drawProblems(problems) {
  const more = problems.length - MAX_PROBLEMS;
  const list = h(
    "ul",
    { class: "card problems" },
    problems.slice(0, MAX_PROBLEMS).map(drawProblem),
  );
  const aside =
    more > 0 && h("small", {}, command("storectl status"), ` lists ${number(more)} more`);
  return problems.length > 0 && section("What to do", list, aside);
}

/** @param {Disk} disk */
function drawDisk(disk) {
  const [tone, state] = diskState(disk);
  const isPlain = tone === "good" || disk.condition === "unreachable";
  return h(
    "li",
    { title: disk.path },
    h("small", {}, `disk ${disk.id}`),
    isPlain ? diskFill(disk) : badge(tone, state),
  );
}

/** @param {StorageNode} node */
function drawNode(node) {
  return h(
    "li",
    {},
    h("strong", {}, node.name),
    h("ul", {}, node.disks.map(drawDisk)),
    nodeBadge(node),
  );
}

/**
 * @param {Zone} zone
 * @param {StorageNode[]} nodes
 */
function drawZone(zone, nodes) {
  const summary =
    zone.state === "down" ? "Down" : `${zone.nodes_up} of ${count(zone.nodes, "node")} up`;
  return h(
    "div",
    {
      class: `card zone ${ZONE_TONES[zone.state]}`,
      role: "group",
      "aria-label": `Zone ${zone.name}`,
    },
    h("header", {}, h("h3", {}, zone.name), h("span", {}, summary)),
    h("ul", {}, nodes.filter((node) => node.zone === zone.name).map(drawNode)),
  );
}

/** @type {Page} */
export async function overviewPage(root, _query, signal) {
  const [summary, zones, problems, jobs] = Array.from({ length: 4 }, () =>
    h("div", { class: "stack" }),
  );
  const charts = trafficCharts(signal);

  const refreshStatus = async () => {
    const status = await adminGet("status", { signal });
    const cards = h(
      "div",
      { class: "zones" },
      status.zones.map((zone) => drawZone(zone, status.nodes)),
    );
    patch(summary, drawVerdict(status), drawTiles(status));
    patch(zones, section("Zones", cards, h("a", { href: route("hardware") }, "Disks and paths")));
    patch(problems, drawProblems(status.problems));
    patch(jobs, activeJobs(status));
  };
  await live(signal, async () => {
    await Promise.all([refreshStatus(), may("admin:GetTraffic") && charts.refresh()]);
  });
  const traffic = section(
    "Traffic",
    charts.element,
    h("small", {}, "This gateway, last two minutes"),
  );
  replace(root, summary, zones, problems, jobs, may("admin:GetTraffic") && traffic);
}
