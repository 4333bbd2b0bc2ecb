// Takes the files and folders that are dropped on the window.

import { explain, toast } from "./toast.js";

/** @typedef {(path: string, file: File) => void} Taker */

/**
 * @param {FileSystemEntry} entry
 * @param {Taker} take
 */
async function walk(entry, take) {
  if (entry.isFile) {
    const fileEntry = /** @type {FileSystemFileEntry} */ (entry);
    take(entry.fullPath.slice(1), await new Promise(fileEntry.file.bind(fileEntry)));
    return;
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const some = await new Promise(reader.readEntries.bind(reader));
    if (some.length === 0) return;
    for (const child of some) await walk(child, take);
  }
}

/**
 * `target` has the class "dropping" while files are over the window.
 * @param {HTMLElement} target
 * @param {Taker} take
 * @param {AbortSignal} signal
 */
export function acceptDrops(target, take, signal) {
  /** @param {DragEvent} event */
  const onDragOver = (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    target.classList.add("dropping");
  };
  /** @param {DragEvent} event */
  const onDrop = (event) => {
    event.preventDefault();
    target.classList.remove("dropping");
    for (const item of event.dataTransfer?.items ?? []) {
      const entry = item.webkitGetAsEntry();
      const file = item.getAsFile();
      if (entry?.isDirectory) walk(entry, take).catch((error) => toast(explain(error), "bad"));
      else if (file) take(file.name, file);
    }
  };
  addEventListener("dragover", onDragOver, { signal });
  addEventListener("dragleave", () => target.classList.remove("dropping"), { signal });
  addEventListener("drop", onDrop, { signal });
}
