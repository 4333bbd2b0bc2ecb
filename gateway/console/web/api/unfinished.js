// Multipart uploads that were begun and not ended. No listing shows their parts, which take room.

import { send } from "./http.js";
import { getXml, pathOf, unlessMissing } from "./s3.js";
import { children, childText } from "./xml.js";

/** @typedef {{key: string, id: string, began: number}} Unfinished */

/**
 * The first of them under `prefix`, in its folders too.
 * @param {string} bucket
 * @param {string} prefix
 * @param {number} limit
 * @param {AbortSignal} signal
 * @returns {Promise<{uploads: Unfinished[], hasMore: boolean}>}
 */
export async function listUnfinished(bucket, prefix, limit, signal) {
  const query = { uploads: "", prefix, "encoding-type": "url", "max-uploads": String(limit) };
  const page = await getXml(pathOf(bucket), query, signal);
  const uploads = children(page, "Upload").map((upload) => ({
    key: decodeURIComponent(childText(upload, "Key")),
    id: childText(upload, "UploadId"),
    began: Date.parse(childText(upload, "Initiated")),
  }));
  return { uploads, hasMore: childText(page, "IsTruncated") === "true" };
}

/**
 * @param {string} bucket
 * @param {Unfinished} upload
 * @param {AbortSignal} signal
 */
export async function storedBytes(bucket, { key, id }, signal) {
  let bytes = 0;
  let marker = "0";
  for (;;) {
    const query = { uploadId: id, "part-number-marker": marker };
    const page = await getXml(pathOf(bucket, key), query, signal);
    for (const part of children(page, "Part")) bytes += Number(childText(part, "Size"));
    if (childText(page, "IsTruncated") !== "true") return bytes;
    marker = childText(page, "NextPartNumberMarker");
  }
}

/**
 * @param {string} bucket
 * @param {Pick<Unfinished, "key" | "id">} upload
 */
export async function abortUpload(bucket, { key, id }) {
  await send("DELETE", pathOf(bucket, key), { query: { uploadId: id } }).catch(unlessMissing);
}
