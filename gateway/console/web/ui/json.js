// Shows and edits a policy.

import { ask, field } from "./dialog.js";
import { h } from "./dom.js";

/** @param {string} text */
function indented(text) {
  return JSON.stringify(JSON.parse(text), null, 2);
}

/** @param {object[]} statements */
export function policyOf(...statements) {
  return JSON.stringify({ Version: "2012-10-17", Statement: statements });
}

/** @param {string} text */
export function jsonView(text) {
  return h("pre", { class: "card", tabindex: 0 }, indented(text));
}

/** @param {string} text */
export function jsonInput(text) {
  const attributes = { name: "document", rows: 16, required: true, spellcheck: "false" };
  return h("textarea", attributes, indented(text));
}

/**
 * The gateway does the checking, and its reason shows in the dialog.
 * @param {string} title
 * @param {string} text
 * @param {(edited: string) => unknown} save
 * @param {Child} [before] more fields
 */
export function editJson(title, text, save, before) {
  const editor = jsonInput(text);
  const content = [before, field("Policy", editor, "In JSON, as in AWS.")];
  return ask({ title, content, verb: "Save", isWide: true, submit: () => save(editor.value) });
}
