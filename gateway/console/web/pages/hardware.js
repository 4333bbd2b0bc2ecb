// Nodes, disks and network paths, and draining.

import { adminGet, adminPost } from "../api/admin.js";
import { canAdminister } from "../api/session.js";
import { ask } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { count, latency, number, size } from "../ui/format.js";
import { live } from "../ui/live.js";
import { announce } from "../ui/toast.js";
import { badge, button, pageHeader, section, table } from "../ui/widgets.js";
import { diskFill, diskState, nodeBadge } from "./health.js";

/**
 * @param {"node" | "disk"} kind
 * @param {string} name
 * @param {boolean} isDraining
 * @param {number} fragments
 */
function drainButton(kind, name, isDraining, fragments) {
  const about = `${kind} ${name}`;
  /** @param {boolean} cancel */
  const post = async (cancel) => {
    const reply = await adminPost(`${kind}s/drain`, { [kind]: name, cancel });
    announce(cancel ? `Stopped draining ${about}.` : `Draining ${about}.`, reply);
  };
  const effect = `It takes no more writes, and its ${count(fragments, "fragment")} move to other disks
    in the background. You can stop that at any time.`;
  const confirm = () =>
    ask({
      title: `Drain ${about}?`,
      content: h("p", {}, effect),
      verb: "Drain",
      isDangerous: true,
      submit: () => post(false),
    });

  if (!canAdminister()) return null;
  return isDraining
    ? button("Stop draining", () => post(true), { about })
    : button("Drain", confirm, { about });
}

/** @param {string} problem */
function note(problem) {
  return h("small", { class: "note" }, problem);
}

/** @param {StorageNode[]} nodes */
function nodeTable(nodes) {
  return table(nodes, [
    { title: "Node", cell: (node) => h("strong", {}, node.name) },
    { title: "Zone", cell: (node) => node.zone },
    { title: "State", cell: nodeBadge },
    { title: "Disks", kind: "number minor", cell: (node) => node.disks.length },
    { title: "Fragments", kind: "number minor", cell: (node) => number(node.fragments) },
    {
      title: "Actions",
      kind: "actions",
      cell: (node) => drainButton("node", node.name, node.draining, node.fragments),
    },
  ]);
}

/** @param {Disk[]} disks */
function diskTable(disks) {
  return table(disks, [
    { title: "Disk", cell: (disk) => h("strong", {}, disk.id) },
    { title: "Node", cell: (disk) => disk.node },
    {
      title: "Directory",
      kind: "name minor",
      cell: (disk) => [h("code", {}, disk.path), note(disk.problem)],
    },
    { title: "State", cell: (disk) => badge(...diskState(disk)) },
    { title: "Holds", kind: "number minor", cell: (disk) => size(disk.bytes) },
    { title: "Fill", kind: "minor", cell: diskFill },
    {
      title: "Actions",
      kind: "actions",
      cell: (disk) =>
        drainButton("disk", String(disk.id), disk.state === "draining", disk.fragments),
    },
  ]);
}

/** @param {NetworkPath[]} paths */
function pathTable(paths) {
  return table(paths, [
    { title: "Node", cell: (path) => h("strong", {}, path.node) },
    {
      title: "Address",
      kind: "name",
      cell: (path) => [h("code", {}, path.address), note(path.problem)],
    },
    { title: "State", cell: (path) => badge(path.state === "up" ? "good" : "bad", path.state) },
    {
      title: "Latency",
      kind: "number minor",
      cell: (path) => path.state === "up" && latency(path.latency_us),
    },
    { title: "Queued", kind: "number minor", cell: (path) => number(path.queued_requests) },
    { title: "Sent", kind: "number minor", cell: (path) => size(path.sent_bytes) },
    { title: "Received", kind: "number minor", cell: (path) => size(path.received_bytes) },
  ]);
}

/** @type {Page} */
export function hardwarePage(root, _query, signal) {
  return live(signal, async () => {
    const [{ nodes }, { paths }] = await Promise.all([
      adminGet("status", { signal }),
      adminGet("paths", { signal }),
    ]);
    patch(
      root,
      pageHeader("Hardware"),
      section("Nodes", nodeTable(nodes)),
      section("Disks", diskTable(nodes.flatMap((node) => node.disks))),
      section("Paths", pathTable(paths), h("small", {}, "From this gateway")),
    );
  });
}
