// AWS's IAM API.

import { send } from "./http.js";
import { encodeQuery } from "./sigv4.js";
import { children, childText, rootOf } from "./xml.js";

export const ACCOUNT_ARN = "arn:aws:iam::000000000000";
export const FORM = { "content-type": "application/x-www-form-urlencoded" };

/**
 * @param {string} action
 * @param {Query} parameters
 * @param {AbortSignal} [signal]
 * @returns {Promise<Element | undefined>} its result, if it has one
 */
export async function iam(action, parameters = {}, signal) {
  const body = encodeQuery({ Action: action, ...parameters });
  const onlyReads = /^(Get|List)/.test(action);
  const reply = await send("POST", "/", { service: "iam", headers: FORM, body, onlyReads, signal });
  return children(rootOf(reply), `${action}Result`)[0];
}

/**
 * The members of a listing, from all its pages.
 * @param {string} action
 * @param {Query} parameters
 * @param {AbortSignal} [signal]
 */
export async function iamList(action, parameters = {}, signal) {
  /** @type {Element[]} */
  const members = [];
  /** @type {string | undefined} */
  let marker;
  do {
    const page = await iam(action, { ...parameters, MaxItems: "1000", Marker: marker }, signal);
    members.push(...children(page, "* > member"));
    marker = childText(page, "Marker");
  } while (marker);
  return members;
}

/**
 * @param {Element | undefined} parent
 * @param {string} path of a policy's text, which IAM percent-encodes
 */
export function documentIn(parent, path) {
  return decodeURIComponent(childText(parent, path));
}

/**
 * The parameter that names a holder.
 * @param {Holder} holder
 */
export function naming({ kind, name }) {
  return { [`${kind}Name`]: name };
}
