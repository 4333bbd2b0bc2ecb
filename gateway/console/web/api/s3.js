// The S3 operations that the console uses, but for uploads.

import { now, send } from "./http.js";
import { session } from "./session.js";
import { encode, presign } from "./sigv4.js";

const PAGE_ENTRIES = 100;
const DOWNLOAD_LINK_S = 3600; // so that the browser can resume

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
 * @param {Element | null | undefined} parent
 * @param {string} name
 */
export function childText(parent, name) {
  return parent?.querySelector(`:scope > ${name}`)?.textContent ?? undefined;
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {AbortSignal} signal
 */
async function getXml(path, query, signal) {
  const root = (await send("GET", path, { query, signal })).responseXML?.documentElement;
  if (!root) throw new Error("The gateway's answer is not XML.");
  return root;
}

/** @param {AbortSignal} signal */
export async function ownBuckets(signal) {
  /** @type {{name: string, created: number}[]} */
  const buckets = [];
  /** @type {string | undefined} */
  let token;
  do {
    const page = await getXml("/", { "continuation-token": token }, signal);
    for (const bucket of page.querySelectorAll("Bucket")) {
      const created = Date.parse(childText(bucket, "CreationDate") ?? "");
      buckets.push({ name: childText(bucket, "Name") ?? "", created });
    }
    token = childText(page, "ContinuationToken");
  } while (token);
  return buckets;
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
      key: decodeURIComponent(childText(element, kind === "folder" ? "Prefix" : "Key") ?? ""),
      size: Number(childText(element, "Size") ?? 0),
      modified: Date.parse(childText(element, "LastModified") ?? ""),
      version: childText(element, "VersionId"),
      isLatest: childText(element, "IsLatest") !== "false",
    },
  ];
}

/**
 * One page of what lies directly under `prefix`. `next` is the `from` of the page after it.
 * @param {{bucket: string, prefix: string, versions: boolean, from?: Query}} place
 * @param {AbortSignal} signal
 * @returns {Promise<{entries: Entry[], next?: Query}>}
 */
export async function listPage({ bucket, prefix, versions, from }, signal) {
  const query = {
    ...(versions ? { versions: "" } : { "list-type": "2" }),
    prefix,
    delimiter: "/",
    "encoding-type": "url",
    "max-keys": String(PAGE_ENTRIES),
    ...from,
  };
  const page = await getXml(pathOf(bucket), query, signal);
  const entries = [...page.children].flatMap(entryOf);
  if (childText(page, "IsTruncated") !== "true") return { entries };

  const next = versions
    ? {
        "key-marker": decodeURIComponent(childText(page, "NextKeyMarker") ?? ""),
        "version-id-marker": childText(page, "NextVersionIdMarker") || undefined,
      }
    : { "continuation-token": childText(page, "NextContinuationToken") };
  return { entries, next };
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {string} [versionId]
 */
export async function deleteObject(bucket, key, versionId) {
  await send("DELETE", pathOf(bucket, key), { query: { versionId } });
}

/**
 * @param {string} bucket
 * @param {boolean} isEnabled
 */
export async function setVersioning(bucket, isEnabled) {
  const status = `<Status>${isEnabled ? "Enabled" : "Suspended"}</Status>`;
  const body = `<VersioningConfiguration>${status}</VersioningConfiguration>`;
  await send("PUT", pathOf(bucket), { query: { versioning: "" }, body });
}

/**
 * @param {string} bucket
 * @param {string} key
 * @param {Query} query
 * @param {number} lifetimeS
 */
export function linkTo(bucket, key, query, lifetimeS) {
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
  const query = { versionId, "response-content-disposition": disposition };
  const link = document.createElement("a");
  link.href = linkTo(bucket, key, query, DOWNLOAD_LINK_S);
  link.download = name;
  link.click();
}
