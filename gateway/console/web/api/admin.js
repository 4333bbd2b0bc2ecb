// The admin API.

import { ApiError, send } from "./http.js";

/** A gateway's answers to a route that it lacks. The first release gives the second to a user. */
const LACKS_ROUTE = ["no such admin route", "this needs an admin key"];
const OLD_GATEWAY =
  "An older gateway answered, which cannot serve this console. Try again once all are upgraded, or open the console at an upgraded gateway's own address.";

/**
 * @param {"GET" | "POST"} method
 * @param {string} route
 * @param {import("./http.js").Options} [options]
 */
async function call(method, route, options) {
  const reply = await send(method, `/_admin/${route}`, options).catch((error) => {
    throw error instanceof ApiError && LACKS_ROUTE.includes(error.message)
      ? new Error(OLD_GATEWAY)
      : error;
  });
  return JSON.parse(reply.responseText);
}

/**
 * @template {keyof AdminReads} Route
 * @param {Route} route
 * @param {import("./http.js").Options} [options]
 * @returns {Promise<AdminReads[Route]>}
 */
export function adminGet(route, options) {
  return call("GET", route, options);
}

/**
 * @param {string} route
 * @param {object} values
 * @returns {Promise<{warnings?: string[], [member: string]: unknown}>}
 */
export function adminPost(route, values) {
  return call("POST", route, { body: JSON.stringify(values) });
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
