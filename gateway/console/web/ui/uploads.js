// The queue of uploads, and the tray that shows it. They go on from page to page.

import { rightsIn } from "../api/admin.js";
import { hasCode, hasStatus } from "../api/http.js";
import { upload } from "../api/upload.js";
import { h, patch } from "./dom.js";
import { count, number, size, visible } from "./format.js";
import { noteChange } from "./live.js";
import { explain } from "./toast.js";
import { bar, button } from "./widgets.js";

const FILES_AT_ONCE = 2;
const MAX_ROWS = 50;
const REDRAW_MS = 100;
const RELIST_MS = 300;

/**
 * @typedef {object} Item
 * @property {string} bucket
 * @property {string} key
 * @property {File} file
 * @property {"waiting" | "sending" | "exists" | "failed" | "done"} state
 * @property {boolean} mayReplace
 * @property {number} sentBytes
 * @property {string} failure
 * @property {AbortController} control
 */

/** @type {Item[]} */
let items = [];
let sending = 0;

export const tray = h("aside", { class: "tray card", "aria-label": "Uploads", hidden: true });

/** @param {Item["state"][]} states */
function itemsIn(...states) {
  return items.filter((item) => states.includes(item.state));
}

/** @param {Item[]} dropped */
function drop(dropped) {
  const gone = new Set(dropped);
  items = items.filter((item) => !gone.has(item));
  for (const item of dropped) item.control.abort();
  draw();
}

/** @param {Item[]} chosen */
function retry(chosen) {
  for (const item of chosen) {
    item.mayReplace ||= item.state === "exists";
    item.state = "waiting";
  }
  startMore();
}

/** @param {Item} item */
function drawItem(item) {
  const about = item.key;
  const controls = [
    item.state === "exists" && button("Replace", () => retry([item]), { about }),
    item.state === "failed" && button("Retry", () => retry([item]), { about }),
    button("Cancel", () => drop([item]), { icon: "close", kind: "quiet", about }),
  ];
  const detail =
    item.state === "sending"
      ? bar(item.sentBytes / item.file.size, item.key)
      : h("small", { class: "failure" }, item.failure);
  const key = `${item.bucket}/${item.key}`;
  return h(
    "li",
    { "data-key": key },
    h("div", {}, h("span", {}, visible(item.key)), detail),
    controls,
  );
}

function draw() {
  const active = itemsIn("waiting", "sending");
  const done = itemsIn("done");
  const existing = itemsIn("exists");
  const counted = [...active, ...done];
  const totalBytes = counted.reduce((sum, item) => sum + item.file.size, 0);
  const sentBytes = counted.reduce((sum, item) => sum + item.sentBytes, 0);
  const isAll = done.length === items.length;
  const title = active.length
    ? `Uploading: ${number(done.length)} of ${count(counted.length, "file")}`
    : `Uploaded ${isAll ? "" : `${number(done.length)} of `}${count(items.length, "file")}`;

  tray.hidden = items.length === 0;
  patch(
    tray,
    h(
      "header",
      {},
      h("div", {}, h("h3", {}, title), h("small", {}, `${size(sentBytes)} of ${size(totalBytes)}`)),
      existing.length > 1 && button("Replace all", () => retry(existing)),
      button(active.length ? "Cancel all" : "Close", () => drop(items), { about: "uploads" }),
    ),
    h("ul", {}, itemsIn("sending", "exists", "failed").slice(0, MAX_ROWS).map(drawItem)),
  );
}

/**
 * @param {() => void} action
 * @param {number} delayMs
 * @returns {() => void} runs it once, however often it is called within the delay
 */
function batched(action, delayMs) {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    setTimeout(() => {
      isDue = false;
      action();
    }, delayMs);
  };
}

const drawSoon = batched(draw, REDRAW_MS);
const relistSoon = batched(noteChange, RELIST_MS);

/**
 * @param {string} holder
 * @param {Usage} [usage]
 */
function describeQuota(holder, usage) {
  if (!usage) return [];
  const { bytes, objects, quota_bytes: maxBytes, quota_objects: maxObjects } = usage;
  const limits = [
    maxBytes > 0 && `${size(bytes)} of ${size(maxBytes)}`,
    maxObjects > 0 && `${number(objects)} of ${count(maxObjects, "object")}`,
  ].filter(Boolean);
  return limits.length > 0 ? [`${holder} ${limits.join(" and ")}.`] : [];
}

/**
 * @param {Item} item
 * @param {unknown} error
 */
async function describeFailure({ bucket: name, key, file }, error) {
  if (hasStatus(error, 412)) return "An object has that name already.";
  const rights = hasCode(error, "QuotaExceeded") && (await rightsIn(name, key).catch(() => null));
  if (!rights) return explain(error);
  const quotas = [
    ...describeQuota(`${name} holds`, rights.bucket),
    ...describeQuota(`The buckets of ${rights.owner?.user} hold`, rights.owner),
  ];
  const refusal = rights.owner ? `Its ${size(file.size)} would pass a quota.` : explain(error);
  return [refusal, ...quotas, "Old versions and unfinished uploads count too."].join(" ");
}

/** @param {Item} item */
async function run(item) {
  /** @param {number} bytes */
  const onProgress = (bytes) => {
    item.sentBytes += bytes;
    drawSoon();
  };
  item.state = "sending";
  item.sentBytes = 0;
  sending++;
  try {
    await upload({ ...item, signal: item.control.signal, onProgress });
    item.state = "done";
  } catch (error) {
    item.failure = await describeFailure(item, error);
    item.state = hasStatus(error, 412) ? "exists" : "failed";
  }
  sending--;
  relistSoon();
  startMore();
}

function startMore() {
  while (sending < FILES_AT_ONCE) {
    const next = items.find((item) => item.state === "waiting");
    if (!next) break;
    void run(next);
  }
  drawSoon();
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {File} file
 */
export function enqueue(bucket, key, file) {
  const control = new AbortController();
  items.push({
    bucket,
    key,
    file,
    state: "waiting",
    mayReplace: false,
    sentBytes: 0,
    failure: "",
    control,
  });
  startMore();
}

addEventListener("beforeunload", (event) => {
  if (sending > 0) event.preventDefault();
});
