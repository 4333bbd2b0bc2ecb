// Taking a node or a disk out of service: what a drain would do, how far it is, and the removal.

import { adminGet, adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, confirmLoss } from "../ui/dialog.js";
import { h, replace } from "../ui/dom.js";
import { count, size } from "../ui/format.js";
import { noteChange } from "../ui/live.js";
import { announce, explain } from "../ui/toast.js";
import { badge, button, note, warning } from "../ui/widgets.js";

/**
 * @typedef {object} Leaver
 * @property {"node" | "disk"} kind
 * @property {string} name
 * @property {boolean} isDraining
 * @property {number} fragments
 * @property {number} bytes
 */

/**
 * @param {Leaver} leaver
 * @param {AdminReads["drain"]} preview
 */
function describeDrain(
  { kind },
  { fragments, bytes, free_bytes: free, lost_stripes: lost, warnings = [] },
) {
  const risk = `if this ${kind} failed before it is empty, ${count(lost, "stripe")} would be lost`;
  return [
    h(
      "p",
      {},
      `The drain moves ${count(fragments, "fragment")} (${size(bytes)}) to the other disks, which have ${size(free)} free.`,
    ),
    lost > 0
      ? warning(risk)
      : h("p", {}, `No data is at risk: all of it could be read without this ${kind} now.`),
    bytes > free && warning("that does not fit, so the drain will not finish until you add disks"),
    warnings.map((text) => warning(`afterwards, ${text}`)),
  ];
}

/**
 * @param {Leaver} leaver
 * @param {boolean} cancel
 */
async function post({ kind, name }, cancel) {
  const reply = await adminPost(`${kind}s/drain`, { [kind]: name, cancel });
  announce(`${cancel ? "Stopped draining" : "Draining"} ${kind} ${name}.`, reply);
  noteChange();
}

/** @param {Leaver} leaver */
function drain(leaver) {
  const { kind, name } = leaver;
  const control = new AbortController();
  const preview = h("div", { class: "stack", role: "status" }, "Working out what it would move…");
  // It looks at every fragment there, which may take minutes.
  adminGet("drain", { query: { [kind]: name }, timeoutMs: 0, signal: control.signal }).then(
    (reply) => replace(preview, describeDrain(leaver, reply)),
    (error) => replace(preview, warning(`what it would move is not known. ${explain(error)}`)),
  );
  return ask({
    title: `Drain ${kind} ${name}?`,
    content: [
      preview,
      h("p", {}, `The ${kind} takes no more writes. You can stop the drain at any time.`),
    ],
    verb: "Drain",
    isDangerous: true,
    submit: () => post(leaver, false),
    onClose: () => control.abort(),
  });
}

/** @param {Leaver} leaver */
function remove({ kind, name }) {
  const effect = `It holds nothing. It leaves the cluster for good${kind === "node" ? ", and its certificate is revoked" : ""}.`;
  return confirmLoss(`Remove ${kind} ${name}?`, effect, "Remove", async () => {
    announce(`Removed ${kind} ${name}.`, await adminPost(`${kind}s/remove`, { [kind]: name }));
  });
}

/**
 * @param {Leaver} leaver
 * @param {Child} state as it would be shown anyway
 */
export function drawDrainState({ isDraining, fragments, bytes }, state) {
  if (!isDraining) return state;
  return fragments > 0
    ? [state, note(`${size(bytes)} left to move`)]
    : badge("good", "empty, safe to remove");
}

/** @param {Leaver} leaver */
export function drawDrainButtons(leaver) {
  const noun = leaver.kind === "node" ? "Node" : "Disk";
  const options = { about: `${leaver.kind} ${leaver.name}` };
  const isRemovable = leaver.isDraining && leaver.fragments === 0 && may(`admin:Remove${noun}`);
  return [
    may(`admin:Drain${noun}`) &&
      (leaver.isDraining
        ? button("Stop draining", () => post(leaver, true), options)
        : button("Drain", () => drain(leaver), options)),
    isRemovable && button("Remove", () => remove(leaver), options),
  ];
}
