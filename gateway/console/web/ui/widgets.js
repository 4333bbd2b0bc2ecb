// The pieces that every page is made of.

import { isAbort } from "../api/http.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { icon } from "./icons.js";
import { explain, toast } from "./toast.js";

/**
 * The address of one of the console's pages.
 * @param {string} page
 * @param {Query} query
 */
export function route(page, query = {}) {
  const given = Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return `#/${page}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

/**
 * What `action` throws is shown.
 * @param {string} label
 * @param {() => unknown} action
 * @param {{icon?: import("./icons.js").IconName, kind?: string, about?: string, disabled?: boolean}} options
 *   `about` tells a screen reader which row it belongs to; the kind "quiet" shows only the icon.
 */
export function button(label, action, options = {}) {
  const { kind, about, disabled } = options;
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      if (!isAbort(error)) toast(explain(error), "bad");
    }
  };
  const name = about ? `${label} ${about}` : label;
  const title = kind === "quiet" ? label : undefined;
  return h(
    "button",
    { type: "button", class: kind, "aria-label": name, title, disabled, onclick },
    options.icon && icon(options.icon),
    kind !== "quiet" && label,
  );
}

/**
 * A link that looks like a button.
 * @param {string} label
 * @param {string} href
 * @param {import("./icons.js").IconName} symbol
 * @param {"quiet"} [kind] shows only the icon
 */
export function linkButton(label, href, symbol, kind) {
  const attributes = {
    class: `button ${kind ?? ""}`,
    href,
    "aria-label": label,
    title: kind && label,
  };
  return h("a", attributes, icon(symbol), !kind && label);
}

/** @param {string} text */
export function warning(text) {
  return h("p", { class: "warning warn", role: "alert" }, icon("warn"), sentence(text));
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return h("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {number} share from 0 to 1
 * @param {string} label
 * @param {Tone} tone
 */
export function bar(share, label, tone = "info") {
  const percent = Math.min(100, Math.max(0, 100 * share || 0));
  return h(
    "div",
    {
      class: `bar ${tone}`,
      role: "meter",
      "aria-label": label,
      "aria-valuenow": Math.round(percent),
    },
    h("div", { style: `width: ${percent.toFixed(1)}%` }),
  );
}

/**
 * A bar that turns amber, and then red, as it nears its end.
 * @param {number} used
 * @param {number} limit
 * @param {string} label
 */
export function fillBar(used, limit, label) {
  const share = used / limit;
  if (share >= 0.9) return bar(share, label, "bad");
  return bar(share, label, share >= 0.8 ? "warn" : "info");
}

/**
 * @param {Child} title
 * @param {Child[]} actions
 */
export function pageHeader(title, ...actions) {
  return h(
    "header",
    { class: "page-header" },
    h("h1", {}, title),
    h("div", { class: "actions" }, actions),
  );
}

/**
 * @param {string} title
 * @param {Child} content
 * @param {Child} [aside] beside the title
 */
export function section(title, content, aside) {
  return h("section", { "data-key": title }, h("header", {}, h("h2", {}, title), aside), content);
}

/**
 * @param {string} title
 * @param {Child} [hint]
 */
export function empty(title, hint) {
  return h("div", { class: "empty" }, h("strong", {}, title), hint && h("p", {}, hint));
}

/**
 * @param {string} title
 * @param {Child} [hint]
 */
export function emptyCard(title, hint) {
  return h("div", { class: "card" }, empty(title, hint));
}

/**
 * @param {[name: string, value: Child][]} pairs
 */
export function facts(pairs) {
  const shown = pairs.filter(([, value]) => value);
  return h(
    "dl",
    { class: "card facts" },
    shown.map(([name, value]) =>
      h("div", { "data-key": name }, h("dt", {}, name), h("dd", {}, value)),
    ),
  );
}

/**
 * Links to the parts of one subject.
 * @param {{title: string, href: string, isCurrent: boolean}[]} parts
 */
export function tabs(parts) {
  const links = parts.map(({ title, href, isCurrent }) =>
    h("a", { href, "aria-current": isCurrent && "page" }, title),
  );
  return h("nav", { class: "tabs", "aria-label": "Sections" }, links);
}

/**
 * A value that opens the dialog which changes it, for those who may.
 * @param {string} value
 * @param {string} what such as "the quota of photos"
 * @param {(() => unknown) | false} change
 */
export function editable(value, what, change) {
  return change ? button(value, change, { kind: "value", about: `(change ${what})` }) : value;
}

/**
 * @param {string} label
 * @param {() => unknown} action
 */
export function addButton(label, action) {
  return button(label, action, { icon: "plus" });
}

/**
 * @param {string} label
 * @param {string} about
 * @param {() => unknown} action
 */
export function removeButton(label, about, action) {
  return button(label, action, { icon: "trash", kind: "quiet", about });
}

/**
 * A command within a sentence. tests/e2e/console/test_suggestions.py runs each.
 * @param {string} text
 */
export function command(text) {
  return h("code", {}, text);
}

/** @param {Child} text */
export function note(text) {
  return h("small", { class: "note" }, text);
}

/** @param {string} text */
async function copy(text) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
    return;
  }
  // Over plain HTTP there is only the old way.
  /** @param {ClipboardEvent} event */
  const supply = (event) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", supply);
  const isCopied = document.execCommand("copy");
  document.removeEventListener("copy", supply);
  if (!isCopied) throw new Error("This browser would not copy it. Select the text instead.");
}

/**
 * @param {string} text
 * @param {string} what
 */
export function copyable(text, what) {
  const action = async () => {
    await copy(text);
    toast(`Copied the ${what}.`);
  };
  const control = button("Copy", action, { icon: "copy", kind: "quiet", about: `the ${what}` });
  return h("div", { class: "copyable" }, h("code", {}, text), control);
}
