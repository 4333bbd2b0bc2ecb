// One folder of a bucket, and the ways to add to it.

import { rightsIn } from "../../api/admin.js";
import { send } from "../../api/http.js";
import { listPage, pathOf } from "../../api/s3.js";
import { ask, field, input } from "../../ui/dialog.js";
import { h, patch, replace } from "../../ui/dom.js";
import { acceptDrops } from "../../ui/drop.js";
import { visible } from "../../ui/format.js";
import { keepFresh } from "../../ui/live.js";
import { enqueue } from "../../ui/uploads.js";
import { button, linkButton, pageHeader, route } from "../../ui/widgets.js";
import { folderOf, trail } from "./actions.js";
import { Listing } from "./listing.js";
import { drawUnfinished } from "./unfinished.js";

/** @param {(path: string, file: File) => void} take */
function uploadButton(take) {
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.onchange = () => {
    for (const file of picker.files ?? []) take(file.name, file);
    picker.value = "";
  };
  return [picker, button("Upload", () => picker.click(), { icon: "upload", kind: "primary" })];
}

/**
 * S3 has no folders, so it is an empty object whose key ends in a slash.
 * @param {string} bucket
 * @param {string} parent
 * @param {AbortSignal} signal
 */
function makeFolder(bucket, parent, signal) {
  const name = input({ name: "name", required: true });
  const submit = async () => {
    const own = name.value.replace(/^\/+|\/+$/g, "");
    if (!own.trim()) throw new Error("A folder needs a name.");
    const prefix = `${parent}${own}/`;
    const { entries } = await listPage({ bucket, prefix, versions: false, limit: 1 }, signal);
    if (entries.length > 0) throw new Error("That folder exists already.");
    await send("PUT", pathOf(bucket, prefix), { headers: { "if-none-match": "*" } });
  };
  return ask({ title: "New folder", content: field("Name", name), verb: "Create", submit });
}

/** @type {Page} */
export async function folderPage(root, query, signal) {
  const bucket = query.get("bucket") ?? "";
  const folder = folderOf(query.get("prefix") ?? "");
  const rights = await rightsIn(bucket, folder, signal);
  const listing = new Listing(rights, folder, query, signal);
  const unfinished = h("div", { class: "stack" });
  const mayUpload = rights.may("s3:PutObject");
  /** @type {(path: string, file: File) => void} */
  const take = (path, file) => enqueue(bucket, folder + path, file);

  await keepFresh(signal, async () => {
    const [uploads] = await Promise.all([
      drawUnfinished(rights, folder, signal),
      listing.refresh(),
    ]);
    patch(unfinished, uploads);
  });
  if (mayUpload) acceptDrops(root, take, signal);
  const header = pageHeader(
    visible(folder.split("/").at(-2) || bucket),
    !folder && linkButton("Bucket settings", route("bucket", { bucket }), "settings"),
    mayUpload && [
      button("New folder", () => makeFolder(bucket, folder, signal), { icon: "plus" }),
      uploadButton(take),
    ],
  );
  replace(root, trail(bucket, folder), header, unfinished, listing.elements);
}
