// Stores one file: in one request if it fits a part, and otherwise as a multipart upload.

import { ApiError, send } from "./http.js";
import { pathOf } from "./s3.js";
import { abortUpload } from "./unfinished.js";
import { childText, rootOf } from "./xml.js";

const PART_BYTES = 8 * 2 ** 20;
const MAX_PARTS = 10_000;
const PARTS_AT_ONCE = 2;
const MAX_ATTEMPTS = 4;
const RETRY_MS = 500;
const SAMPLE_BYTES = 2 ** 20;

/** The ids of the multipart uploads that this tab is sending. @type {Set<string>} */
export const underWay = new Set();

/**
 * @typedef {object} Transfer
 * @property {string} bucket
 * @property {string} key
 * @property {File} file
 * @property {boolean} mayReplace if not, an object of that name makes it fail with status 412
 * @property {AbortSignal} signal
 * @property {(bytes: number) => void} onProgress told the bytes sent since the last call
 */

/** @type {typeof send} */
async function sendPatiently(method, path, options) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await send(method, path, options);
    } catch (error) {
      const mayPass = error instanceof ApiError && [0, 500, 502, 503, 504].includes(error.status);
      if (!mayPass || attempt === MAX_ATTEMPTS) throw error;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS * 2 ** attempt));
    }
  }
}

/**
 * @param {Transfer} transfer
 * @param {Blob} blob
 * @param {import("./http.js").Options} options
 */
async function sendBlob({ bucket, key, signal, onProgress }, blob, options) {
  let counted = 0;
  /** @param {number} bytes */
  const onSent = (bytes) => {
    onProgress(bytes - counted);
    counted = bytes;
  };
  const body = await blob.arrayBuffer();
  const reply = await sendPatiently("PUT", pathOf(bucket, key), {
    ...options,
    body,
    signal,
    onSent,
  });
  onSent(blob.size);
  return reply.getResponseHeader("etag");
}

/**
 * @param {Transfer} transfer
 * @param {string} uploadId
 * @returns {Promise<string>} the document that completes the upload
 */
async function sendParts(transfer, uploadId) {
  const { file } = transfer;
  const partBytes = Math.max(PART_BYTES, Math.ceil(file.size / MAX_PARTS));
  const count = Math.ceil(file.size / partBytes);
  /** @type {string[]} */
  const parts = [];
  let next = 0;

  const sendSome = async () => {
    while (next < count) {
      const index = next++;
      const blob = file.slice(index * partBytes, (index + 1) * partBytes);
      const query = { partNumber: String(index + 1), uploadId };
      const etag = await sendBlob(transfer, blob, { query });
      parts[index] = `<Part><PartNumber>${index + 1}</PartNumber><ETag>${etag}</ETag></Part>`;
    }
  };
  try {
    await Promise.all(Array.from({ length: PARTS_AT_ONCE }, sendSome));
  } finally {
    next = count;
  }
  return `<CompleteMultipartUpload>${parts.join("")}</CompleteMultipartUpload>`;
}

/** @param {File} file */
async function startsAsUtf8(file) {
  const sample = await file.slice(0, SAMPLE_BYTES).arrayBuffer();
  try {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    return !decoder.decode(sample, { stream: file.size > SAMPLE_BYTES }).includes("\0");
  } catch {
    return false;
  }
}

/**
 * A browser gives a file's type by its name, and no charset. Without one, text shows as Latin-1.
 * @param {File} file
 */
async function typeOf(file) {
  const mayBeText = !file.type || /^text\/|[/+](json|xml|javascript|x?-?yaml)$/.test(file.type);
  if (mayBeText && file.size > 0 && (await startsAsUtf8(file))) {
    return `${file.type || "text/plain"}; charset=utf-8`;
  }
  return file.type || "application/octet-stream";
}

/** @param {Transfer} transfer */
export async function upload(transfer) {
  const { file, signal, mayReplace } = transfer;
  const path = pathOf(transfer.bucket, transfer.key);
  const type = { "content-type": await typeOf(file) };
  /** @type {Record<string, string>} */
  const condition = mayReplace ? {} : { "if-none-match": "*" };

  if (file.size <= PART_BYTES) {
    await sendBlob(transfer, file, { headers: { ...type, ...condition } });
    return;
  }
  // The condition decides at the end, but a refusal is best heard before the first part.
  if (!mayReplace && (await send("HEAD", path, { signal }).catch(() => null))) {
    throw new ApiError(412, "PreconditionFailed", "An object has that name.");
  }

  const started = await sendPatiently("POST", path, { query: { uploads: "" }, headers: type });
  const id = childText(rootOf(started), "UploadId");
  underWay.add(id);
  try {
    const body = await sendParts(transfer, id);
    rootOf(
      await sendPatiently("POST", path, { query: { uploadId: id }, body, headers: condition }),
    );
  } catch (error) {
    // If this fails too, its folder lists it as unfinished.
    await abortUpload(transfer.bucket, { key: transfer.key, id }).catch(() => null);
    throw error;
  } finally {
    underWay.delete(id);
  }
}
