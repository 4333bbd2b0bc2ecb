// What the listing and an object's own page share: the trail of folders, and an object's buttons.

import { deleteObject, download, linkTo } from "../api/s3.js";
import { canWrite } from "../api/session.js";
import { ask, field, select } from "../ui/dialog.js";
import { h, replace } from "../ui/dom.js";
import { visible } from "../ui/format.js";
import { button, copyable, route } from "../ui/widgets.js";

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
 * @param {string} key
 * @param {string} [versionId]
 */
function share(bucket, key, versionId) {
  const lifetime = select("lifetime", LIFETIMES_S);
  const link = h("div", { class: "one-line" });
  const update = () => {
    replace(link, copyable(linkTo(bucket, key, { versionId }, Number(lifetime.value)), "link"));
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
 * @param {string} bucket
 * @param {Pick<Entry, "kind" | "key" | "version">} entry
 */
function remove(bucket, { kind, key, version }) {
  let effect = "Unless the bucket keeps versions, this cannot be undone.";
  if (kind === "marker") effect = "If the marker is the newest version, the one before it is back.";
  else if (version) effect = "This version is deleted for good.";
  const what = kind === "marker" ? "the delete marker of " : "a version of ";
  return ask({
    title: `Delete ${version ? what : ""}${visible(key)}?`,
    content: h("p", {}, effect),
    verb: "Delete",
    isDangerous: true,
    submit: () => deleteObject(bucket, key, version),
  });
}

/**
 * @param {string} bucket
 * @param {Pick<Entry, "kind" | "key" | "version">} entry
 * @param {() => unknown} onDeleted
 * @param {string} [kind] of button
 */
export function objectButtons(bucket, entry, onDeleted, kind) {
  const { key, version } = entry;
  const options = { kind, about: key };
  const erase = async () => (await remove(bucket, entry)) && onDeleted();
  return [
    entry.kind === "object" && [
      button("Download", () => download(bucket, key, version), { ...options, icon: "download" }),
      button("Share", () => share(bucket, key, version), { ...options, icon: "share" }),
    ],
    entry.kind !== "folder" && canWrite() && button("Delete", erase, { ...options, icon: "trash" }),
  ];
}
