// The dialogs that make, change, empty and delete a bucket.

import { adminGet, adminPost } from "../../api/admin.js";
import { writeSetting } from "../../api/bucket_settings.js";
import { send } from "../../api/http.js";
import { listPage, pathOf } from "../../api/s3.js";
import { may, session } from "../../api/session.js";
import { abortUpload, listUnfinished } from "../../api/unfinished.js";
import { ask, confirmLoss, field, input, suggestions } from "../../ui/dialog.js";
import { h, replace } from "../../ui/dom.js";
import { number, parseSize, size } from "../../ui/format.js";
import { announce, toast } from "../../ui/toast.js";
import { command, editable, fillBar, warning } from "../../ui/widgets.js";
import { askToPurge } from "../objects/purge.js";

const COMMON_LAYOUTS = ["rs:4+2", "rs:6+3", "rs:8+4", "lrc:8+2+2", "raid1:3"];
const UPLOADS_AT_ONCE = 100;

/**
 * A field for a layout. `check` shows what the gateway has against it, and stops the form the first
 * time that it does.
 * @param {string} old empty for the cluster's default
 * @param {Child} hint
 */
function layoutField(old, hint) {
  const placeholder = "The cluster's default";
  const control = input({ name: "layout", value: old, placeholder, required: old !== "" });
  const warnings = h("div", { class: "stack" });
  let heeded = "";

  const check = async () => {
    if (!may("admin:GetLayout")) return;
    const layout = control.value || (await adminGet("layout")).layout;
    replace(warnings);
    const { warnings: found = [] } = await adminGet("layout", { query: { check: layout } });
    replace(warnings, found.map(warning));
    if (found.length === 0 || heeded === layout) return;
    heeded = layout;
    throw new Error("Nothing is changed yet. Choose another layout, or confirm this one again.");
  };
  const content = [field("Layout", control, hint), suggestions(control, COMMON_LAYOUTS), warnings];
  return { control, content, check };
}

/**
 * S3 answers 200 to making one's own bucket again.
 * @param {string} name
 */
async function createOwnBucket(name) {
  const path = pathOf(name);
  if (await send("HEAD", path).catch(() => null))
    throw new Error(`The bucket ${name} exists already.`);
  await send("PUT", path);
  toast(`Created ${name}.`);
}

export function createBucket() {
  const name = input({ name: "name", required: true });
  const layout = layoutField("", [command("storectl plan"), " compares layouts."]);
  const owner = input({ name: "owner", placeholder: session().caller.user || "The account" });
  const choosesLayout = may("admin:CreateBucket");
  const content = [
    field("Name", name, "3 to 63 lower-case letters, digits, dots and hyphens."),
    choosesLayout && [layout.content, field("Owner", owner)],
  ];
  const submit = async () => {
    if (!choosesLayout) return createOwnBucket(name.value);
    await layout.check();
    const chosen = { owner: owner.value || undefined, layout: layout.control.value || undefined };
    announce(`Created ${name.value}.`, await adminPost("buckets", { name: name.value, ...chosen }));
  };
  return ask({ title: "New bucket", content, verb: "Create", submit });
}

/** @param {Bucket} bucket */
function changeLayout({ name, layout: old, bytes }) {
  const hint = `Its ${size(bytes)} are rewritten in the background, while it stays in use.`;
  const { control, content, check } = layoutField(old, hint);
  const submit = async () => {
    await check();
    const reply = await adminPost("buckets/layout", { name, layout: control.value });
    announce(`${name} is being converted to ${reply.layout}.`, reply);
  };
  return ask({ title: `Layout of ${name}`, content, verb: "Convert", submit });
}

/** @param {Bucket} bucket */
export function drawLayout(bucket) {
  const change = may("admin:SetBucketLayout") && (() => changeLayout(bucket));
  return editable(bucket.layout, `the layout of ${bucket.name}`, change);
}

/** @typedef {(limits: {bytes: number, objects: number}) => ReturnType<typeof adminPost>} QuotaSetter */

/**
 * @param {string} holder
 * @param {Usage} usage
 * @param {QuotaSetter} store
 */
function changeQuota(holder, { quota_bytes: oldBytes, quota_objects: oldObjects }, store) {
  const shown = oldBytes ? size(oldBytes) : "";
  const placeholder = "No limit";
  const bytes = input({ name: "bytes", value: shown, placeholder });
  const objects = input({
    name: "objects",
    type: "number",
    min: 0,
    value: oldObjects || "",
    placeholder,
  });
  const content = [
    field("Size", bytes, "Such as 500G or 2T."),
    field("Objects", objects, "Every version counts."),
  ];
  const submit = async () => {
    // What is shown is rounded, so it is not read back unless it was edited.
    const limit = bytes.value === shown ? oldBytes : parseSize(bytes.value || "0");
    const reply = await store({ bytes: limit, objects: Number(objects.value) });
    announce(`Set the quota of ${holder}.`, reply);
  };
  return ask({ title: `Quota of ${holder}`, content, verb: "Save", submit });
}

/**
 * @param {string} holder a bucket or a user
 * @param {Usage} usage
 * @param {QuotaSetter | false} store
 */
export function drawQuota(holder, usage, store) {
  const { bytes, objects, quota_bytes: maxBytes, quota_objects: maxObjects } = usage;
  const limits = [
    maxBytes > 0 && size(maxBytes),
    maxObjects > 0 && `${number(maxObjects)} objects`,
  ];
  const text = limits.filter(Boolean).join(", ");
  const share = Math.max(maxBytes && bytes / maxBytes, maxObjects && objects / maxObjects);
  const change = store && (() => changeQuota(holder, usage, store));
  return h(
    "div",
    { class: "fill" },
    editable(text || "none", `the quota of ${holder}`, change),
    text && fillBar(share, 1, `Use of the quota of ${holder}`),
  );
}

/** @param {Bucket} bucket */
export function drawBucketQuota(bucket) {
  /** @type {QuotaSetter} */
  const store = (limits) => adminPost("buckets/quota", { name: bucket.name, ...limits });
  return drawQuota(bucket.name, bucket, may("admin:SetBucketQuota") && store);
}

/** @param {Bucket} bucket */
function changeVersioning({ name, versioning }) {
  const enables = versioning !== "enabled";
  const effect = enables
    ? "Replaced and deleted objects will be kept as versions. It can be suspended, but not undone."
    : "The versions so far are kept. From now on, writing a key again may replace its data for good.";
  return ask({
    title: `${enables ? "Keep" : "Stop keeping"} versions in ${name}?`,
    content: h("p", {}, effect),
    verb: enables ? "Enable" : "Suspend",
    isDangerous: !enables,
    submit: () => writeSetting(name, "versioning", { Status: enables ? "Enabled" : "Suspended" }),
  });
}

/**
 * @param {Rights} rights
 * @param {Bucket} bucket
 */
export function drawVersioning(rights, bucket) {
  const change = rights.may("s3:PutBucketVersioning") && (() => changeVersioning(bucket));
  return editable(bucket.versioning, `the versioning of ${bucket.name}`, change);
}

/**
 * @param {string} bucket
 * @param {AbortSignal} signal
 */
async function abortAllUploads(bucket, signal) {
  for (let goesOn = true; goesOn; ) {
    const { uploads, hasMore } = await listUnfinished(bucket, "", UPLOADS_AT_ONCE, signal);
    for (const upload of uploads) await abortUpload(bucket, upload);
    goesOn = hasMore;
  }
}

/**
 * @param {Rights} rights
 * @param {boolean} deletesBucket
 */
export function emptyBucket({ name, may: mayHere }, deletesBucket = false) {
  /** @type {Entry} */
  const everything = { kind: "folder", key: "", size: 0, modified: 0, isLatest: true };
  const rest = deletesBucket ? "So do the bucket's policy and settings. " : "";
  return askToPurge({
    title: `${deletesBucket ? "Empty and delete" : "Empty"} the bucket ${name}?`,
    scope: {
      bucket: name,
      chosen: [everything],
      versions: true,
      mayRead: mayHere("s3:GetObjectVersion"),
    },
    effect: `Unfinished uploads go too. ${rest}This cannot be undone.`,
    watchword: name,
    finish: (signal) =>
      deletesBucket ? send("DELETE", pathOf(name)) : abortAllUploads(name, signal),
  });
}

/** @param {Rights} rights */
export async function deleteBucket(rights) {
  const { name } = rights;
  const page = { bucket: name, prefix: "", versions: true, limit: 1 };
  const held = await listPage(page).catch(() => null);
  if (held?.entries.length) return emptyBucket(rights, true);
  const effect = "Its policy and settings go with it.";
  return confirmLoss(`Delete the bucket ${name}?`, effect, "Delete", () =>
    send("DELETE", pathOf(name)),
  );
}
