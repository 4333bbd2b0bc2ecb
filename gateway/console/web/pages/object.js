// One object: what it is, where its fragments lie, and its versions.

import { hasStatus, send } from "../api/http.js";
import { listPage, pathOf } from "../api/s3.js";
import { canInspect } from "../api/session.js";
import { h, replace } from "../ui/dom.js";
import { date, size, visible } from "../ui/format.js";
import { explain } from "../ui/toast.js";
import { badge, empty, pageHeader, route, section, table } from "../ui/widgets.js";
import { fragmentPicture } from "./fragments.js";
import { folderOf, objectButtons, trail } from "./object_actions.js";

/** @param {XMLHttpRequest} head */
function drawFacts(head) {
  /** @param {string} name */
  const header = (name) => head.getResponseHeader(name) ?? "";
  const metadata = head.getAllResponseHeaders().matchAll(/^x-amz-meta-([^:]+): (.*)$/gm);
  const facts = [
    ["Size", size(Number(header("content-length")))],
    ["Modified", date(Date.parse(header("last-modified")))],
    ["Type", header("content-type")],
    ["ETag", header("etag").replaceAll('"', "")],
    ...Array.from(metadata, ([, name, value]) => [name, value]),
  ];
  return h(
    "dl",
    { class: "card facts" },
    facts.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {AbortSignal} signal
 */
async function drawVersions(bucket, key, signal) {
  const page = await listPage({ bucket, prefix: key, versions: true }, signal).catch((error) => {
    if (hasStatus(error, 403)) return null;
    throw error;
  });
  const versions = page?.entries.filter((entry) => entry.key === key && entry.version) ?? [];
  if (versions.every((entry) => entry.version === "null" && entry.kind === "object")) return null;

  const showLatest = () => {
    history.replaceState(null, "", route("object", { bucket, key }));
    dispatchEvent(new HashChangeEvent("hashchange"));
  };
  /** @param {Entry} entry */
  const link = ({ version, kind, isLatest }) => [
    h("a", { href: route("object", { bucket, key, version }) }, h("code", {}, version)),
    isLatest && badge("info", "latest"),
    kind === "marker" && badge("warn", "delete marker"),
  ];
  const list = table(versions, [
    { title: "Version", kind: "name", cell: link },
    { title: "Size", kind: "number", cell: (entry) => entry.kind === "object" && size(entry.size) },
    { title: "Modified", kind: "minor", cell: (entry) => date(entry.modified) },
    {
      title: "Actions",
      kind: "actions",
      cell: (entry) => objectButtons(bucket, entry, showLatest, "quiet"),
    },
  ]);
  const hasMore = page?.next?.["key-marker"] === key;
  return section("Versions", list, hasMore && h("small", {}, "The newest; the folder lists all"));
}

/** @param {unknown} error */
function drawAbsence(error) {
  let reason = explain(error);
  if (hasStatus(error, 404) || hasStatus(error, 405)) reason = "It has been deleted, or never was.";
  else if (hasStatus(error, 403)) reason = "Your key may not read it.";
  else if (hasStatus(error, 400)) reason = "It may be encrypted with a client's own key.";
  return h("div", { class: "card" }, empty("This object cannot be shown", reason));
}

/** @type {Page} */
export async function objectPage(root, query, signal) {
  const bucket = query.get("bucket") ?? "";
  const key = query.get("key") ?? "";
  const version = query.get("version") ?? undefined;
  const folder = folderOf(key);
  const leave = () => location.assign(route("objects", { bucket, prefix: folder }));

  const [head, versions] = await Promise.all([
    send("HEAD", pathOf(bucket, key), { query: { versionId: version }, signal }).catch(drawAbsence),
    drawVersions(bucket, key, signal),
  ]);
  const exists = head instanceof XMLHttpRequest;
  const picture =
    exists && canInspect() && (await fragmentPicture({ bucket, key, version }, signal));
  const buttons = exists && objectButtons(bucket, { kind: "object", key, version }, leave);
  replace(
    root,
    trail(bucket, folder),
    pageHeader(visible(key.slice(folder.length) || key), buttons),
    exists ? drawFacts(head) : head,
    picture && section("Where it lies", picture),
    versions,
  );
}
