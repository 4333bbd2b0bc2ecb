// Finds out whether a folder is a block volume.

import { send } from "./http.js";
import { pathOf } from "./s3.js";
import { decodeHead, MAGIC } from "./volume_head.js";

const MAX_HEAD_BYTES = 8 * 2 ** 20;

/** @typedef {{name: string} & ReturnType<typeof decodeHead>} Volume */

/**
 * @param {string} bucket
 * @param {string} name of a folder at the top
 * @param {AbortSignal} signal
 * @returns {Promise<Volume | null>} null if that folder is no volume, or not one that the key may read
 */
export async function readVolume(bucket, name, signal) {
  const options = { headers: { range: `bytes=0-${MAX_HEAD_BYTES - 1}` }, isBinary: true, signal };
  const reply = await send("GET", pathOf(bucket, `${name}/volume`), options).catch((error) => {
    if (error.status >= 400 && error.status < 500) return null;
    throw error;
  });
  if (!reply?.responseText.startsWith(MAGIC)) return null;
  const bytes = Uint8Array.from(reply.responseText, (byte) => byte.charCodeAt(0));
  return { name, ...decodeHead(bytes) };
}
