// Short messages in a corner. An error stays until it is closed.

import { ApiError } from "../api/http.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { icon } from "./icons.js";

const SHOWN_MS = 5000;
const MAX_SHOWN = 4;

export const toasts = h("div", { class: "toasts", role: "status" });

/**
 * @param {string} message
 * @param {"good" | "warn" | "bad"} tone
 */
export function toast(message, tone = "good") {
  const remove = () => element.remove();
  const close = h(
    "button",
    { class: "quiet", "aria-label": "Close", onclick: remove },
    icon("close"),
  );
  /** @type {HTMLElement} */
  const element = h("div", { class: `toast ${tone}` }, icon(tone), h("p", {}, message), close);
  toasts.append(element);
  if (toasts.children.length > MAX_SHOWN) toasts.firstChild?.remove();
  if (tone === "good") setTimeout(remove, SHOWN_MS);
}

/** @param {unknown} error */
export function explain(error) {
  const message = sentence(error instanceof Error ? error.message : String(error));
  const isOurFault = error instanceof ApiError && error.status >= 500 && error.requestId;
  return isOurFault ? `${message} (Request ${error.requestId})` : message;
}

/**
 * @param {string} message
 * @param {{warnings?: string[]}} reply of the admin API
 */
export function announce(message, { warnings = [] }) {
  toast(message);
  for (const warning of warnings) toast(sentence(warning), "warn");
}
