// Deletes many objects. It goes through them twice, a page at a time: to count, and then to delete
// just what it counted.

import { hasStatus, send } from "./http.js";
import { listPage, pathOf, sendDocument } from "./s3.js";
import { sha256 } from "./sha256.js";
import { children, childText, fitsXml, rootOf, xml } from "./xml.js";

const BATCH = 1000;
const MAX_COUNTED = 1_000_000;

/**
 * @typedef {object} Scope
 * @property {string} bucket
 * @property {Entry[]} chosen a folder stands for all that is under it
 * @property {boolean} versions whether that is every version, or the current objects
 * @property {boolean} mayRead which a deletion needs, to depend on an ETag
 *
 * @typedef {object} Tally
 * @property {number} objects
 * @property {number} markers
 * @property {number} bytes
 * @property {Set<number>} fingerprints
 * @property {boolean} hasMore than can be deleted at a time
 *
 * @typedef {{deleted: number, spared: number, refused: number, refusal: string}} Outcome
 */

/** @param {Entry} entry */
function fingerprintOf({ key, version, modified, etag }) {
  const digest = sha256(JSON.stringify([key, version, modified, etag]));
  return digest.subarray(0, 6).reduce((sum, byte) => sum * 256 + byte, 0);
}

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
  /** @type {Tally} */
  const tally = { objects: 0, markers: 0, bytes: 0, fingerprints: new Set(), hasMore: false };
  for await (const batch of batches(scope, signal)) {
    if (tally.fingerprints.size >= MAX_COUNTED) return { ...tally, hasMore: true };
    for (const entry of batch) {
      tally[entry.kind === "marker" ? "markers" : "objects"]++;
      tally.bytes += entry.size;
      tally.fingerprints.add(fingerprintOf(entry));
    }
    onProgress(tally);
  }
  return tally;
}

/**
 * A key, or its null version, may have been written again since it was listed.
 * @param {Scope} scope
 * @param {Entry} entry
 */
function conditionOf({ mayRead }, { version = "null", etag }) {
  return mayRead && version === "null" ? etag : undefined;
}

/**
 * @param {Scope} scope
 * @param {Entry[]} batch
 * @returns those that are left
 */
async function deleteBatch(scope, batch) {
  /** @type {{key: string, hasChanged: boolean, message: string}[]} */
  const left = [];
  for (const entry of batch.filter(({ key }) => !fitsXml(key))) {
    const { key, version: versionId } = entry;
    const etag = conditionOf(scope, entry);
    const options = { query: { versionId }, headers: etag ? { "if-match": etag } : undefined };
    await send("DELETE", pathOf(scope.bucket, key), options).catch((error) => {
      left.push({ key, hasChanged: hasStatus(error, 412), message: error.message });
    });
  }
  const objects = batch
    .filter(({ key }) => fitsXml(key))
    .map((entry) => ({
      Key: entry.key,
      VersionId: entry.version,
      ETag: conditionOf(scope, entry),
    }));
  if (objects.length === 0) return left;

  const body = xml("Delete", { Quiet: true, Object: objects });
  const result = rootOf(await sendDocument("POST", pathOf(scope.bucket), { delete: "" }, body));
  for (const error of children(result, "Error")) {
    const hasChanged = childText(error, "Code") === "PreconditionFailed";
    left.push({ key: childText(error, "Key"), hasChanged, message: childText(error, "Message") });
  }
  return left;
}

/**
 * Spares whatever was not counted, since nobody has agreed to lose that.
 * @param {Scope} scope
 * @param {Tally} counted
 * @param {(sofar: Outcome) => void} onProgress
 * @param {AbortSignal} signal stops it after the batch that is under way
 */
export async function deleteScope(scope, counted, onProgress, signal) {
  const outcome = { deleted: 0, spared: 0, refused: 0, refusal: "" };
  for await (const batch of batches(scope, signal)) {
    signal.throwIfAborted();
    const agreed = batch.filter((entry) => counted.fingerprints.has(fingerprintOf(entry)));
    if (counted.hasMore && outcome.deleted > 0 && agreed.length === 0) break;
    const left = await deleteBatch(scope, agreed);
    const refused = left.filter((each) => !each.hasChanged);
    outcome.deleted += agreed.length - left.length;
    outcome.spared += batch.length - agreed.length + left.length - refused.length;
    outcome.refused += refused.length;
    if (refused.length > 0) outcome.refusal = `${refused[0].key}: ${refused[0].message}`;
    onProgress(outcome);
  }
  return outcome;
}
