// One object: what it is, what it holds, where its fragments lie, and its versions.

import { rightsIn } from "../../api/admin.js";
import { hasStatus, send } from "../../api/http.js";
import { copyToTop, listPage, MAX_COPY_BYTES, pathOf } from "../../api/s3.js";
import { may } from "../../api/session.js";
import { ask, field } from "../../ui/dialog.js";
import { h, patch, replace } from "../../ui/dom.js";
import { date, shellWord, size, visible } from "../../ui/format.js";
import { keepFresh } from "../../ui/live.js";
import { actions, table } from "../../ui/rows.js";
import { badge, editable, emptyCard, facts, pageHeader, route, section } from "../../ui/widgets.js";
import { classChoice } from "../classes.js";
import { entryButtons, folderOf, idOf, leaveToStorectl, trail } from "./actions.js";
import { fragmentPicture } from "./fragments.js";
import { drawPreview } from "./preview.js";
import { drawTags } from "./tags.js";

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {string} old
 */
function changeClass(bucket, { key, size: bytes }, old) {
  const title = `Class of ${visible(key)}`;
  if (bytes > MAX_COPY_BYTES) {
    const path = shellWord(`${bucket}/${key}`);
    return leaveToStorectl(title, `storectl cp ${path} ${path} --storage-class CLASS`);
  }
  const choice = classChoice(old);
  const hint = "The object is copied onto itself. A bucket that keeps versions keeps the old one.";
  return ask({
    title,
    content: field("Storage class", choice, hint),
    verb: "Save",
    submit: () => choice.value === old || copyToTop(bucket, key, undefined, choice.value),
  });
}

/**
 * @param {Rights} rights
 * @param {Entry} entry
 * @param {XMLHttpRequest} head
 */
function drawFacts(rights, entry, head) {
  /** @param {string} name */
  const header = (name) => head.getResponseHeader(name) ?? "";
  const metadata = head.getAllResponseHeaders().matchAll(/^x-amz-meta-([^:]+): (.*)$/gm);
  const storageClass = header("x-amz-storage-class") || "STANDARD";
  const reclass = () => changeClass(rights.name, entry, storageClass);
  const mode = header("x-amz-object-lock-mode").toLowerCase();
  const until = date(Date.parse(header("x-amz-object-lock-retain-until-date")));
  return facts([
    ["Size", size(entry.size)],
    ["Modified", date(entry.modified)],
    ["Type", header("content-type")],
    [
      "Class",
      editable(storageClass, "the class", !entry.version && rights.may("s3:PutObject") && reclass),
    ],
    ["ETag", header("etag").replaceAll('"', "")],
    ["Retained", mode && `until ${until}, in ${mode} mode`],
    ["Legal hold", header("x-amz-object-lock-legal-hold") === "ON" && "on"],
    ["Replication", header("x-amz-replication-status").toLowerCase()],
    ...Array.from(metadata, ([, name, value]) => /** @type {[string, Child]} */ ([name, value])),
  ]);
}

/**
 * @param {Rights} rights
 * @param {string} key
 * @param {AbortSignal} signal
 */
async function readVersions({ name: bucket, may }, key, signal) {
  if (!may("s3:ListBucketVersions")) return { versions: [], hasMore: false };
  const { entries, next } = await listPage({ bucket, prefix: key, versions: true }, signal);
  const versions = entries.filter((entry) => entry.key === key && entry.version);
  return { versions, hasMore: next?.["key-marker"] === key };
}

/**
 * @param {Rights} rights
 * @param {{versions: Entry[], hasMore: boolean}} history
 */
function drawVersions(rights, { versions, hasMore }) {
  if (versions.every((entry) => entry.version === "null" && entry.kind === "object")) return null;
  /** @param {Entry} entry */
  const link = ({ key, version, kind, isLatest }) => [
    h(
      "a",
      { href: route("object", { bucket: rights.name, key, version }) },
      h("code", {}, version),
    ),
    isLatest && badge("info", "latest"),
    kind === "marker" && badge("warn", "delete marker"),
  ];
  const list = table(versions, idOf, [
    { title: "Version", kind: "name", cell: link },
    { title: "Size", kind: "number", cell: (entry) => entry.kind === "object" && size(entry.size) },
    { title: "Modified", kind: "minor", cell: (entry) => date(entry.modified) },
    actions((entry) => entryButtons(rights, entry, { versions: true, kind: "quiet" })),
  ]);
  return section("Versions", list, hasMore && h("small", {}, "The newest; the folder lists all"));
}

/** @param {unknown} error */
function drawAbsence(error) {
  const title = "This object cannot be shown";
  if (hasStatus(error, 404) || hasStatus(error, 405)) {
    return emptyCard(title, "It has been deleted, or never was.");
  }
  if (hasStatus(error, 403)) return emptyCard(title, "Your key may not read it.");
  if (hasStatus(error, 400))
    return emptyCard(title, "It may be encrypted with a client's own key.");
  throw error;
}

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {XMLHttpRequest} head
 * @param {AbortSignal} signal
 */
async function drawContent(bucket, entry, head, signal) {
  const { key, version } = entry;
  const [preview, picture] = await Promise.all([
    drawPreview(bucket, entry, head, signal),
    may("admin:GetObjectPlaces") && fragmentPicture({ bucket, key, version }, signal),
  ]);
  return [preview, picture && section("Where it lies", picture)];
}

/**
 * @param {string} key
 * @param {string | undefined} version
 * @param {XMLHttpRequest} head
 * @param {Entry[]} versions
 * @returns {Entry}
 */
function entryOf(key, version, head, versions) {
  return {
    kind: "object",
    key,
    version,
    size: Number(head.getResponseHeader("content-length")),
    modified: Date.parse(head.getResponseHeader("last-modified") ?? ""),
    isLatest: versions.find((each) => each.version === version)?.isLatest ?? true,
  };
}

/** @type {Page} */
export async function objectPage(root, query, signal) {
  const bucket = query.get("bucket") ?? "";
  const key = query.get("key") ?? "";
  const version = query.get("version") ?? undefined;
  const folder = folderOf(key);
  const rights = await rightsIn(bucket, key, signal);
  const [top, content, bottom] = Array.from({ length: 3 }, () => h("div", { class: "part" }));
  const title = visible(key.slice(folder.length) || key);
  const onDeleted = () => location.replace(route("objects", { bucket, prefix: folder }));
  let shown = ""; // which content, since fetching it again would lose the reader's place

  await keepFresh(signal, async () => {
    const [head, history] = await Promise.all([
      send("HEAD", pathOf(bucket, key), { query: { versionId: version }, signal }).catch(
        drawAbsence,
      ),
      readVersions(rights, key, signal),
    ]);
    if (!(head instanceof XMLHttpRequest)) {
      patch(top, pageHeader(title), head);
      replace(content);
      shown = "";
      patch(bottom, drawVersions(rights, history));
      return;
    }
    const entry = entryOf(key, version, head, history.versions);
    const buttons = entryButtons(rights, entry, { versions: Boolean(version), onDeleted });
    const current = `${head.getResponseHeader("etag")} ${entry.modified}`;
    if (current !== shown) replace(content, await drawContent(bucket, entry, head, signal));
    shown = current;
    patch(top, pageHeader(title, buttons), drawFacts(rights, entry, head));
    patch(bottom, await drawTags(rights, entry, signal), drawVersions(rights, history));
  });
  replace(root, trail(bucket, folder), top, content, bottom);
}
