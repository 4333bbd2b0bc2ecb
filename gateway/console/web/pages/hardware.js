// Nodes, disks, storage classes and network paths.

import { adminGet } from "../api/admin.js";
import { may } from "../api/session.js";
import { h, patch } from "../ui/dom.js";
import { latency, number, size } from "../ui/format.js";
import { live } from "../ui/live.js";
import { actions, table } from "../ui/rows.js";
import { addButton, badge, note, pageHeader, section } from "../ui/widgets.js";
import { diskLabel, drawClasses } from "./classes.js";
import { drawDrainButtons, drawDrainState } from "./departure.js";
import { diskFill, diskState, nodeBadge } from "./health.js";
import { inviteNode } from "./invite.js";

/** @typedef {import("./departure.js").Leaver} Leaver */

/** @param {StorageNode[]} nodes */
function nodeTable(nodes) {
  /** @type {(node: StorageNode) => Leaver} */
  const leaver = (node) => ({ ...node, kind: "node", isDraining: node.draining });
  return table(nodes, (node) => node.name, [
    { title: "Node", cell: (node) => h("strong", {}, node.name) },
    { title: "Zone", cell: (node) => node.zone },
    { title: "State", cell: (node) => drawDrainState(leaver(node), nodeBadge(node)) },
    { title: "Disks", kind: "number minor", cell: (node) => node.disks.length },
    { title: "Fragments", kind: "number minor", cell: (node) => number(node.fragments) },
    actions((node) => drawDrainButtons(leaver(node))),
  ]);
}

/** @param {Disk[]} disks */
function diskTable(disks) {
  /** @type {(disk: Disk) => Leaver} */
  const leaver = (disk) => {
    return { ...disk, kind: "disk", name: String(disk.id), isDraining: disk.state === "draining" };
  };
  return table(
    disks,
    (disk) => disk.id,
    [
      { title: "Disk", cell: (disk) => h("strong", {}, `Disk ${disk.id}`) },
      { title: "Node", cell: (disk) => disk.node },
      {
        title: "Directory",
        kind: "name",
        cell: (disk) => [h("code", {}, disk.path), note(disk.problem)],
      },
      { title: "Label", cell: diskLabel },
      { title: "State", cell: (disk) => drawDrainState(leaver(disk), badge(...diskState(disk))) },
      { title: "Holds", kind: "number", cell: (disk) => size(disk.bytes) },
      { title: "Fill", cell: diskFill },
      actions((disk) => drawDrainButtons(leaver(disk))),
    ],
    "stacks",
  );
}

/** @param {NetworkPath[]} paths */
function pathTable(paths) {
  return table(paths, (path) => `${path.node} ${path.address}`, [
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
    const [status, network] = await Promise.all([
      adminGet("status", { signal }),
      may("admin:ListPaths") && adminGet("paths", { signal }),
    ]);
    patch(
      root,
      pageHeader("Hardware", may("admin:InviteNode") && addButton("Invite a node", inviteNode)),
      section("Nodes", nodeTable(status.nodes)),
      section("Disks", diskTable(status.nodes.flatMap((node) => node.disks))),
      drawClasses(status),
      network && section("Paths", pathTable(network.paths), h("small", {}, "From this gateway")),
    );
  });
}
