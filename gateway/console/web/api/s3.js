// The S3 operations on objects that the console uses, but for uploads and deleting many.

import { hasStatus, now, send } from "./http.js";
import { session } from "./session.js";
import { sha256, toBase64 } from "./sha256.js";
import { encode, presign } from "./sigv4.js";
import { children, childText, rootOf, xml } from "./xml.js";

const PAGE_ENTRIES = 100;
const OWN_LINK_S = 3600; // so that the browser can resume a download

/**
 * A browser drops "." and ".." from a path, which would name another object; so with those, the
 * slashes are escaped too.
 * @param {string} bucket
 * @param {string} [key]
 */
export function pathOf(bucket, key) {
  if (!/^[a-z0-9][a-z0-9.-]*$/.test(bucket)) throw new Error(`"${bucket}" is no bucket name.`);
  if (key === "") throw new Error("The key is empty.");
  const segments = [bucket, ...(key?.split("/") ?? [])];
  const hasDots = segments.some((segment) => segment === "." || segment === "..");
  return `/${segments.map(encode).join(hasDots ? "%2F" : "/")}`;
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {AbortSignal} [signal]
 */
export async function getXml(path, query, signal) {
  return rootOf(await send("GET", path, { query, signal }));
}

/**
 * With the checksum that S3 asks of most documents.
 * @param {"PUT" | "POST"} method
 * @param {string} path
 * @param {Query} query
 * @param {string} body
 */
export function sendDocument(method, path, query, body) {
  const headers = { "x-amz-checksum-sha256": toBase64(sha256(body)) };
  return send(method, path, { query, headers, body });
}

/**
 * For catch(), where a 404 says that something is not set.
 * @param {unknown} error
 */
export function unlessMissing(error) {
  if (hasStatus(error, 404)) return null;
  throw error;
}

/** @param {AbortSignal} signal */
export async function ownBuckets(signal) {
  /** @type {string[]} */
  const names = [];
  /** @type {string | undefined} */
  let token;
  do {
    const page = await getXml("/", { "continuation-token": token }, signal);
    names.push(...children(page, "Buckets > Bucket").map((bucket) => childText(bucket, "Name")));
    token = childText(page, "ContinuationToken");
  } while (token);
  return names;
}

/** @type {Record<string, Entry["kind"] | undefined>} */
const ENTRY_KINDS = {
  Contents: "object",
  Version: "object",
  DeleteMarker: "marker",
  CommonPrefixes: "folder",
};

/**
 * @param {Element} element
 * @returns {Entry[]} none, if the element is no entry
 */
function entryOf(element) {
  const kind = ENTRY_KINDS[element.localName];
  if (!kind) return [];
  return [
    {
      kind,
      key: decodeURIComponent(childText(element, kind === "folder" ? "Prefix" : "Key")),
      size: Number(childText(element, "Size")),
      modified: Date.parse(childText(element, "LastModified")),
      version: childText(element, "VersionId") || undefined,
      etag: childText(element, "ETag") || undefined,
      isLatest: childText(element, "IsLatest") !== "false",
    },
  ];
}

/**
 * @typedef {object} Place
 * @property {string} bucket
 * @property {string} prefix
 * @property {boolean} versions
 * @property {Query} [from] the `next` of the page before
 * @property {boolean} [isDeep] lists what is in the folders, in place of them
 * @property {number} [limit]
 */

/**
 * One page, which is empty only if it is the last.
 * @param {Place} place
 * @param {AbortSignal} [signal]
 * @returns {Promise<{entries: Entry[], next?: Query}>}
 */
export async function listPage(place, signal) {
  const { bucket, prefix, versions, from, isDeep, limit = PAGE_ENTRIES } = place;
  const query = {
    ...(versions ? { versions: "" } : { "list-type": "2" }),
    prefix,
    delimiter: isDeep ? undefined : "/",
    "encoding-type": "url",
    "max-keys": String(limit),
    ...from,
  };
  const page = await getXml(pathOf(bucket), query, signal);
  const entries = [...page.children].flatMap(entryOf);
  if (childText(page, "IsTruncated") !== "true") return { entries };

  const next = versions
    ? {
        "key-marker": decodeURIComponent(childText(page, "NextKeyMarker")),
        "version-id-marker": childText(page, "NextVersionIdMarker") || undefined,
      }
    : { "continuation-token": childText(page, "NextContinuationToken") };
  return entries.length > 0 ? { entries, next } : listPage({ ...place, from: next }, signal);
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {string} [versionId]
 */
export async function deleteObject(bucket, key, versionId) {
  await send("DELETE", pathOf(bucket, key), { query: { versionId } });
}

export const MAX_COPY_BYTES = 5 * 2 ** 30;

/** What a copy takes from its request, and not from its source. */
const NOT_COPIED = [
  "x-amz-storage-class",
  "x-amz-server-side-encryption",
  "x-amz-server-side-encryption-aws-kms-key-id",
  "x-amz-website-redirect-location",
];

/**
 * Makes a copy of a version the latest of its key.
 * @param {string} bucket
 * @param {string} key
 * @param {string | undefined} versionId
 * @param {string} [storageClass] in place of its own
 */
export async function copyToTop(bucket, key, versionId, storageClass) {
  const path = pathOf(bucket, key);
  const head = await send("HEAD", path, { query: { versionId } });
  const version = versionId ? `?versionId=${encode(versionId)}` : "";
  /** @type {Record<string, string>} */
  const headers = { "x-amz-copy-source": `/${bucket}/${encode(key)}${version}` };
  for (const name of NOT_COPIED) {
    const value = head.getResponseHeader(name);
    if (value) headers[name] = value;
  }
  if (storageClass) headers["x-amz-storage-class"] = storageClass;
  rootOf(await send("PUT", path, { headers }));
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {string | undefined} versionId
 * @param {AbortSignal} [signal]
 */
export async function readTags(bucket, key, versionId, signal) {
  const root = await getXml(pathOf(bucket, key), { tagging: "", versionId }, signal);
  return new Map(
    children(root, "TagSet > Tag").map((tag) => [childText(tag, "Key"), childText(tag, "Value")]),
  );
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {string | undefined} versionId
 * @param {(tags: Map<string, string>) => unknown} change is given them as they are now
 */
export async function changeTags(bucket, key, versionId, change) {
  const tags = await readTags(bucket, key, versionId);
  change(tags);
  const list = Array.from(tags, ([name, value]) => ({ Key: name, Value: value }));
  const body = xml("Tagging", { TagSet: { Tag: list } });
  await sendDocument("PUT", pathOf(bucket, key), { tagging: "", versionId }, body);
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {Query} query
 * @param {number} lifetimeS
 */
export function linkTo(bucket, key, query, lifetimeS = OWN_LINK_S) {
  const request = { method: "GET", path: pathOf(bucket, key), query, time: now() };
  return presign(session(), request, lifetimeS);
}

/**
 * Has the browser save the object, which therefore may be of any size.
 * @param {string} bucket
 * @param {string} key
 * @param {string} [versionId]
 */
export async function download(bucket, key, versionId) {
  await send("HEAD", pathOf(bucket, key), { query: { versionId } }); // a link would hide the error
  const name = key.slice(key.lastIndexOf("/") + 1) || "object";
  const disposition = `attachment; filename*=UTF-8''${encode(name)}`;
  const link = document.createElement("a");
  link.href = linkTo(bucket, key, { versionId, "response-content-disposition": disposition });
  link.download = name;
  link.click();
}
