// The admin API.

import { send } from "./http.js";

const READ_TIMEOUT_MS = 30_000;

/**
 * @template {keyof AdminReads} Route
 * @param {Route} route
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<AdminReads[Route]>}
 */
export async function adminGet(route, options) {
  const reply = await send("GET", `/_admin/${route}`, { timeoutMs: READ_TIMEOUT_MS, ...options });
  return JSON.parse(reply.responseText);
}

/**
 * @param {string} route
 * @param {object} values
 * @returns {Promise<{warnings?: string[], [member: string]: unknown}>}
 */
export async function adminPost(route, values) {
  const reply = await send("POST", `/_admin/${route}`, { body: JSON.stringify(values) });
  return JSON.parse(reply.responseText);
}

/** @param {AbortSignal} signal */
export async function allBuckets(signal) {
  /** @type {Bucket[]} */
  const buckets = [];
  /** @type {string | undefined} */
  let first = "";
  while (first !== undefined) {
    /** @type {AdminReads["buckets"]} */
    const page = await adminGet("buckets", { query: { first }, signal });
    buckets.push(...page.buckets);
    first = page.next;
  }
  return buckets;
}
