// The dialog that deletes many objects: it counts them, asks, and then shows how far it has got.

import { countScope, deleteScope } from "../../api/purge.js";
import { ask, field, input } from "../../ui/dialog.js";
import { h, patch } from "../../ui/dom.js";
import { count, number, size, visible } from "../../ui/format.js";
import { explain, toast } from "../../ui/toast.js";
import { bar } from "../../ui/widgets.js";

/** @typedef {import("../../api/purge.js").Scope} Scope */
/** @typedef {import("../../api/purge.js").Tally} Tally */

/**
 * @param {Scope} scope
 * @param {Tally} tally
 */
function describe({ versions }, { objects, markers, bytes }) {
  const held = `${count(objects, versions ? "version" : "object")} (${size(bytes)})`;
  return markers > 0 ? `${held} and ${count(markers, "delete marker")}` : held;
}

/**
 * @param {Scope} scope
 * @param {Tally} tally
 * @param {HTMLElement} progress
 * @param {AbortSignal} signal
 */
async function deleteCounted(scope, tally, progress, signal) {
  const total = tally.objects + tally.markers;
  let done = 0;
  /** @param {{deleted: number}} sofar */
  const show = ({ deleted }) => {
    done = deleted;
    patch(progress, `Deleted ${number(done)} of ${number(total)}`, bar(done / total, "Deleted"));
  };
  show({ deleted: 0 });
  const outcome = await deleteScope(scope, tally, show, signal).finally(() => {
    if (signal.aborted)
      toast(`Stopped after deleting ${number(done)} of ${number(total)}.`, "warn");
  });
  if (outcome.refused > 0) {
    throw new Error(`${number(outcome.refused)} could not be deleted. ${visible(outcome.refusal)}`);
  }
  toast(`Deleted ${count(done, scope.versions ? "version" : "object")}.`);
  if (outcome.spared > 0)
    toast(`Kept ${number(outcome.spared)} that the count did not include.`, "warn");
}

/**
 * @typedef {object} Purge
 * @property {string} title
 * @property {Scope} scope
 * @property {string} effect
 * @property {string} [watchword] must be typed
 * @property {(signal: AbortSignal) => Promise<unknown>} [finish] once all is deleted
 */

/** @param {Purge} purge */
export async function askToPurge({ title, scope, effect, watchword, finish }) {
  const control = new AbortController();
  const summary = h("p", { role: "status" }, "Counting…");
  const progress = h("div", { class: "stack", role: "status" });
  const typed = input({ name: "watchword", required: true });
  /** @type {Tally | undefined} */
  let counted;

  /** @param {Tally} sofar */
  const showCount = (sofar) => patch(summary, `Counting: ${describe(scope, sofar)} so far…`);
  countScope(scope, showCount, control.signal).then(
    (tally) => {
      counted = tally;
      patch(
        summary,
        h("strong", {}, `This deletes ${describe(scope, tally)}.`),
        tally.hasMore && " Repeat it for the rest.",
      );
    },
    (error) => patch(summary, `They cannot be counted. ${explain(error)}`),
  );

  const submit = async () => {
    if (!counted) throw new Error("Nothing is deleted before it has been counted.");
    if (watchword && typed.value !== watchword) throw new Error(`Type ${watchword} to go on.`);
    await deleteCounted(scope, counted, progress, control.signal);
    await finish?.(control.signal);
  };
  const content = [
    summary,
    h("p", {}, effect),
    watchword && field(`Type ${watchword} to confirm`, typed),
    progress,
  ];
  const onClose = () => control.abort();
  return ask({ title, content, verb: "Delete", isDangerous: true, submit, onClose });
}
