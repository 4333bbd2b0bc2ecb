// The admin API.

import { send } from "./http.js";

/**
 * @template {keyof AdminReads} Route
 * @param {Route} route
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<AdminReads[Route]>}
 */
export async function adminGet(route, options) {
  return JSON.parse((await send("GET", `/_admin/${route}`, options)).responseText);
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

/** @param {AbortSignal} [signal] */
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

/**
 * @param {string} name of the bucket
 * @param {string} key of an object or a folder; empty for the top
 * @param {AbortSignal} [signal]
 * @returns {Promise<Rights>}
 */
export async function rightsIn(name, key, signal) {
  const query = { bucket: name, key };
  const { actions, bucket, owner, website } = await adminGet("caller", { query, signal });
  return { name, may: (action) => actions.includes(action), bucket, owner, website };
}
