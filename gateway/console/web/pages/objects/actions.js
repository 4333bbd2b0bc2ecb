// What the listing and an object's own page share: the trail of folders, and an entry's buttons.

import { now } from "../../api/http.js";
import { copyToTop, deleteObject, download, linkTo, MAX_COPY_BYTES } from "../../api/s3.js";
import { session } from "../../api/session.js";
import { ask, confirmLoss, field, select } from "../../ui/dialog.js";
import { h, replace } from "../../ui/dom.js";
import { date, shellWord, size, visible } from "../../ui/format.js";
import { button, copyable, route } from "../../ui/widgets.js";
import { askToPurge } from "./purge.js";

/** @type {[string, string][]} */
const LIFETIMES_S = [
  ["3600", "An hour"],
  ["86400", "A day"],
  ["604800", "A week"],
];

/** @param {string} key */
export function folderOf(key) {
  return key.slice(0, key.lastIndexOf("/") + 1);
}

/** @param {Entry} entry */
export function idOf({ kind, key, version = "" }) {
  return `${kind} ${version} ${key}`;
}

/**
 * @param {string} bucket
 * @param {string} folder
 */
export function trail(bucket, folder) {
  const names = folder.split("/").slice(0, -1);
  const links = names.map((name, index) => {
    const prefix = `${names.slice(0, index + 1).join("/")}/`;
    return h("a", { href: route("objects", { bucket, prefix }) }, visible(name) || "(no name)");
  });
  return h(
    "nav",
    { class: "trail", "aria-label": "Folders" },
    h("a", { href: route("buckets") }, "Buckets"),
    h("a", { href: route("objects", { bucket }) }, bucket),
    links,
  );
}

/**
 * @param {string} bucket
 * @param {Entry} entry
 */
function share(bucket, { key, version: versionId }) {
  const lifetime = select("lifetime", LIFETIMES_S);
  const link = h("div", { class: "one-line" });
  const keyEnd = session().caller.expires_at || Number.POSITIVE_INFINITY;
  const update = () => {
    const seconds = Number(lifetime.value);
    const isCutShort = keyEnd < now() + seconds * 1000;
    replace(
      link,
      copyable(linkTo(bucket, key, { versionId }, seconds), "link"),
      isCutShort && h("small", {}, `It ends sooner, with your key, on ${date(keyEnd)}.`),
    );
  };
  lifetime.onchange = update;
  update();
  const hint =
    "Anyone who has the link can read the object until then, or until your key is deleted.";
  return ask({
    title: `Share ${visible(key)}`,
    content: [field("Works for", lifetime, hint), link],
  });
}

/**
 * @param {Rights} rights
 * @param {boolean} versions
 */
function effectOfDeleting({ bucket }, versions) {
  if (versions || bucket?.versioning === "off") return "This cannot be undone.";
  if (bucket?.versioning === "enabled") return "The bucket keeps versions, so it can be undone.";
  return "Unless the bucket keeps versions, this cannot be undone.";
}

/**
 * @param {Rights} rights
 * @param {Entry[]} chosen
 * @param {boolean} versions
 */
export function deleteMany(rights, chosen, versions) {
  const what = chosen.length === 1 ? visible(chosen[0].key) : "the selection";
  return askToPurge({
    title: `Delete ${what}${versions ? ", with all versions in its folders" : ""}?`,
    scope: { bucket: rights.name, chosen, versions, mayRead: rights.may("s3:GetObject") },
    effect: effectOfDeleting(rights, versions),
  });
}

/**
 * @param {Rights} rights
 * @param {Entry} entry
 */
function deleteOne(rights, { kind, key, version }) {
  let effect = version ? "This version is deleted for good." : effectOfDeleting(rights, false);
  if (kind === "marker") effect = "If the marker is the newest version, the one before it is back.";
  const what = kind === "marker" ? "the delete marker of " : "a version of ";
  const title = `Delete ${version ? what : ""}${visible(key)}?`;
  return confirmLoss(title, effect, "Delete", () => deleteObject(rights.name, key, version));
}

/**
 * In place of a dialog that would copy an object which is too large for one request.
 * @param {string} title
 * @param {string} command
 */
export function leaveToStorectl(title, command) {
  const reason = `The console copies objects of up to ${size(MAX_COPY_BYTES)}, and this one is larger. This command copies it in parts:`;
  return ask({ title, content: [h("p", {}, reason), copyable(command, "command")], isWide: true });
}

/**
 * @param {Rights} rights
 * @param {Entry} entry
 */
function restore({ name, bucket }, { key, version = "null", modified, size: bytes }) {
  if (bytes > MAX_COPY_BYTES) {
    const path = shellWord(`${name}/${key}`);
    const command = `storectl cp ${path} ${path} --version ${shellWord(version)}`;
    return leaveToStorectl(`Bring back ${visible(key)}`, command);
  }
  const fate =
    bucket?.versioning === "enabled"
      ? "The other versions are kept."
      : "Unless the bucket keeps versions, it replaces the version called null for good.";
  return ask({
    title: `Bring back ${visible(key)}?`,
    content: h("p", {}, `A copy of its version of ${date(modified)} becomes the latest. ${fate}`),
    verb: "Bring back",
    submit: () => copyToTop(name, key, version),
  });
}

/**
 * @param {Rights} rights
 * @param {boolean} versions
 */
export function mayDelete(rights, versions) {
  return rights.may(versions ? "s3:DeleteObjectVersion" : "s3:DeleteObject");
}

/**
 * @param {Rights} rights
 * @param {Entry} entry
 * @param {{versions: boolean, kind?: string, onDeleted?: () => unknown}} options
 *   `versions` says that entries are versions, and `kind` is that of the buttons
 */
export function entryButtons(rights, entry, { versions, kind, onDeleted }) {
  const { key, version } = entry;
  /** @type {(label: string, icon: import("../../ui/icons.js").IconName, action: () => unknown) => Child} */
  const draw = (label, icon, action) => button(label, action, { kind, icon, about: key });
  const erase = async () => {
    const isFolder = entry.kind === "folder";
    const isDone = await (isFolder
      ? deleteMany(rights, [entry], versions)
      : deleteOne(rights, entry));
    if (isDone) onDeleted?.();
  };
  const isReadable =
    entry.kind === "object" && rights.may(version ? "s3:GetObjectVersion" : "s3:GetObject");
  const isRestorable = isReadable && !entry.isLatest && rights.may("s3:PutObject");
  return [
    isRestorable && draw("Bring back", "restore", () => restore(rights, entry)),
    isReadable && draw("Download", "download", () => download(rights.name, key, version)),
    isReadable && draw("Share", "share", () => share(rights.name, entry)),
    mayDelete(rights, versions) && draw("Delete", "trash", erase),
  ];
}
