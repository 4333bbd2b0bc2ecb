// One folder of a bucket. The gateway does the searching and the paging, so its size is no matter.

import { listPage } from "../api/s3.js";
import { canWrite } from "../api/session.js";
import { input } from "../ui/dialog.js";
import { h, patch, replace } from "../ui/dom.js";
import { acceptDrops } from "../ui/drop.js";
import { date, size, visible } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { explain } from "../ui/toast.js";
import { enqueue, uploadEvents } from "../ui/uploads.js";
import { badge, button, empty, pageHeader, route, table } from "../ui/widgets.js";
import { folderOf, objectButtons, trail } from "./object_actions.js";

const TYPING_PAUSE_MS = 150;
const UPLOAD_REFRESH_MS = 300;

/**
 * @param {string} bucket
 * @param {string} folder
 * @param {Entry} entry
 */
function entryLink(bucket, folder, { kind, key, version, isLatest }) {
  const name = visible(key.slice(folder.length)) || "(this folder's own object)";
  const href =
    kind === "folder"
      ? route("objects", { bucket, prefix: key })
      : route("object", { bucket, key, version });
  return [
    h("a", { class: `entry ${kind}`, href }, icon(kind === "folder" ? "folder" : "file"), name),
    kind === "marker" && badge("warn", "deleted"),
    !isLatest && badge("idle", "older"),
  ];
}

/**
 * @param {string} bucket
 * @param {string} folder
 * @param {Entry[]} entries
 * @param {() => unknown} refresh
 */
function entryTable(bucket, folder, entries, refresh) {
  const foldersFirst = entries.toSorted(
    (a, b) => Number(b.kind === "folder") - Number(a.kind === "folder"),
  );
  return table(foldersFirst, [
    { title: "Name", kind: "name", cell: (entry) => entryLink(bucket, folder, entry) },
    { title: "Size", kind: "number", cell: (entry) => entry.kind === "object" && size(entry.size) },
    { title: "Modified", kind: "minor", cell: (entry) => date(entry.modified) },
    {
      title: "Actions",
      kind: "actions",
      cell: (entry) => objectButtons(bucket, entry, refresh, "quiet"),
    },
  ]);
}

/**
 * @param {string} bucket
 * @param {string} folder
 * @param {AbortSignal} signal
 */
function listing(bucket, folder, signal) {
  const search = input({
    type: "search",
    placeholder: "Names that start with…",
    "aria-label": "Search",
  });
  const versions = h("input", { type: "checkbox" });
  const rows = h("div");
  const pager = h("div", { class: "pager" });
  /** Where each page so far starts; the last is showing. @type {(Query | undefined)[]} */
  let starts = [undefined];
  let loading = new AbortController();

  /** @param {typeof starts} wanted */
  const show = async (wanted) => {
    loading.abort();
    loading = new AbortController();
    const place = {
      bucket,
      prefix: folder + search.value,
      versions: versions.checked,
      from: wanted.at(-1),
    };
    const { entries, next } = await listPage(place, AbortSignal.any([signal, loading.signal]));
    starts = wanted;

    const hint = canWrite() && !search.value && "Drop files or folders anywhere on this page.";
    const nothing = h(
      "div",
      { class: "card" },
      empty(search.value ? "No name starts so" : "Nothing here yet", hint),
    );
    patch(rows, entries.length ? entryTable(bucket, folder, entries, refresh) : nothing);
    pager.hidden = !next && starts.length === 1;
    patch(
      pager,
      button("Previous", () => show(starts.slice(0, -1)), { disabled: starts.length === 1 }),
      h("small", {}, `Page ${starts.length}`),
      button("Next", () => show([...starts, next]), { disabled: !next }),
    );
  };
  /** @param {unknown} error */
  const showFailure = (error) => {
    if (error instanceof DOMException && error.name === "AbortError") return;
    patch(rows, h("div", { class: "card" }, empty("This folder cannot be listed", explain(error))));
  };
  const refresh = () => show(starts).catch(showFailure);
  const restart = () => show([undefined]).catch(showFailure);

  let typing = 0;
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(restart, TYPING_PAUSE_MS);
  };
  versions.onchange = restart;
  const toolbar = h(
    "div",
    { class: "toolbar" },
    search,
    h("label", {}, versions, "Versions"),
    pager,
  );
  pager.hidden = true;
  return { elements: [toolbar, rows], refresh };
}

/** @param {(path: string, file: File) => void} take */
function uploadButton(take) {
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.onchange = () => {
    for (const file of picker.files ?? []) take(file.name, file);
    picker.value = "";
  };
  return [picker, button("Upload", () => picker.click(), { icon: "upload", kind: "primary" })];
}

/** @type {Page} */
export async function objectsPage(root, query, signal) {
  const bucket = query.get("bucket") ?? "";
  const folder = folderOf(query.get("prefix") ?? "");
  const { elements, refresh } = listing(bucket, folder, signal);
  /** @type {(path: string, file: File) => void} */
  const take = (path, file) => enqueue(bucket, folder + path, file);

  let isRefreshDue = false;
  const onStored = () => {
    if (isRefreshDue) return;
    isRefreshDue = true;
    setTimeout(() => {
      isRefreshDue = false;
      void refresh();
    }, UPLOAD_REFRESH_MS);
  };
  uploadEvents.addEventListener("stored", onStored, { signal });
  if (canWrite()) acceptDrops(root, take, signal);

  await refresh();
  const title = visible(folder.split("/").at(-2) || bucket);
  replace(
    root,
    trail(bucket, folder),
    pageHeader(title, canWrite() && uploadButton(take)),
    elements,
  );
}
