// How the state of a zone, a node or a disk is shown, wherever it is.

import { h } from "../ui/dom.js";
import { size } from "../ui/format.js";
import { badge, fillBar } from "../ui/widgets.js";

/** @type {Record<Zone["state"], Tone>} */
export const ZONE_TONES = { up: "good", degraded: "warn", down: "bad" };

/**
 * @param {Disk} disk
 * @returns {[Tone, string]}
 */
export function diskState({ condition, state }) {
  if (condition !== "online") return [condition === "suspect" ? "warn" : "bad", condition];
  if (state === "active") return ["good", "online"];
  return [state === "spare" ? "idle" : "warn", state];
}

/** @param {StorageNode} node */
export function nodeBadge(node) {
  if (node.state === "down") return badge("bad", "down");
  if (!node.all_paths_up) return badge("warn", "path down");
  return node.draining ? badge("warn", "draining") : badge("good", "up");
}

/** @param {Disk} disk */
export function diskFill({ id, capacity_bytes: capacity, free_bytes: free }) {
  return h(
    "div",
    { class: "fill" },
    fillBar(capacity - free, capacity, `Fill of disk ${id}`),
    h("small", {}, capacity ? `${size(free)} free` : "unknown"),
  );
}
