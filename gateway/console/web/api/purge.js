// Deletes many objects. It goes through them twice, a page at a time: to count, and to delete.

import { deleteObject, listPage, pathOf, sendDocument } from "./s3.js";
import { children, childText, fitsXml, rootOf, xml } from "./xml.js";

const BATCH = 1000;

/**
 * @typedef {object} Scope
 * @property {string} bucket
 * @property {Entry[]} chosen a folder stands for all that is under it
 * @property {boolean} versions whether that is every version, or the current objects
 *
 * @typedef {{objects: number, markers: number, bytes: number, newest: number}} Tally
 * @typedef {{deleted: number, spared: number, refused: number, refusal: string}} Outcome
 */

/**
 * A page is handed out once the next is read, since its last entry says where that one starts.
 * @param {Scope} scope
 * @param {AbortSignal} signal
 */
async function* batches({ bucket, chosen, versions }, signal) {
  yield chosen.filter((entry) => entry.kind !== "folder");
  for (const { key: prefix } of chosen.filter((entry) => entry.kind === "folder")) {
    const place = { bucket, prefix, versions, isDeep: true, limit: BATCH };
    let page = await listPage(place, signal);
    while (page.next) {
      const following = await listPage({ ...place, from: page.next }, signal);
      yield page.entries;
      page = following;
    }
    yield page.entries;
  }
}

/**
 * @param {Scope} scope
 * @param {(sofar: Tally) => void} onProgress
 * @param {AbortSignal} signal
 */
export async function countScope(scope, onProgress, signal) {
  const tally = { objects: 0, markers: 0, bytes: 0, newest: 0 };
  for await (const batch of batches(scope, signal)) {
    for (const { kind, size, modified } of batch) {
      tally[kind === "marker" ? "markers" : "objects"]++;
      tally.bytes += size;
      tally.newest = Math.max(tally.newest, modified);
    }
    onProgress(tally);
  }
  return tally;
}

/**
 * @param {string} bucket
 * @param {Entry[]} batch
 * @returns {Promise<string[]>} a reason for each that is refused
 */
async function deleteBatch(bucket, batch) {
  const refusals = [];
  for (const { key, version } of batch.filter((entry) => !fitsXml(entry.key))) {
    const failure = await deleteObject(bucket, key, version).catch((error) => error);
    if (failure) refusals.push(`${key}: ${failure.message}`);
  }
  const plain = batch.filter((entry) => fitsXml(entry.key));
  if (plain.length === 0) return refusals;

  const objects = plain.map(({ key, version }) => ({ Key: key, VersionId: version }));
  const body = xml("Delete", { Quiet: true, Object: objects });
  const result = rootOf(await sendDocument("POST", pathOf(bucket), { delete: "" }, body));
  for (const error of children(result, "Error")) {
    refusals.push(`${childText(error, "Key")}: ${childText(error, "Message")}`);
  }
  return refusals;
}

/**
 * Spares what is newer than all that was counted, since nobody has agreed to lose that.
 * @param {Scope} scope
 * @param {Tally} counted
 * @param {(sofar: Outcome) => void} onProgress
 * @param {AbortSignal} signal stops it after the batch that is under way
 */
export async function deleteScope(scope, counted, onProgress, signal) {
  const outcome = { deleted: 0, spared: 0, refused: 0, refusal: "" };
  for await (const batch of batches(scope, signal)) {
    signal.throwIfAborted();
    const agreed = batch.filter((entry) => entry.modified <= counted.newest);
    const refusals = await deleteBatch(scope.bucket, agreed);
    outcome.deleted += agreed.length - refusals.length;
    outcome.spared += batch.length - agreed.length;
    outcome.refused += refusals.length;
    outcome.refusal ||= refusals[0] ?? "";
    onProgress(outcome);
  }
  return outcome;
}
