// The uploads under a folder that were cut off, as by a reload, or that another client is sending.

import { abortUpload, listUnfinished, storedBytes } from "../../api/unfinished.js";
import { underWay } from "../../api/upload.js";
import { confirmLoss } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { date, size, visible } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { button, section } from "../../ui/widgets.js";

const MAX_SHOWN = 20;

/**
 * @param {string} bucket
 * @param {import("../../api/unfinished.js").Unfinished} upload
 */
function abortButton(bucket, upload) {
  const title = `Abort the upload of ${visible(upload.key)}?`;
  const effect = "Its parts are deleted. If a client is still sending it, that fails.";
  const action = () => confirmLoss(title, effect, "Abort", () => abortUpload(bucket, upload));
  return button("Abort", action, { about: upload.key });
}

/**
 * @param {Rights} rights
 * @param {string} folder
 * @param {AbortSignal} signal
 */
export async function drawUnfinished(rights, folder, signal) {
  if (!rights.may("s3:ListBucketMultipartUploads")) return null;
  const { uploads, hasMore } = await listUnfinished(rights.name, folder, MAX_SHOWN, signal);
  const rows = [];
  for (const upload of uploads.filter(({ id }) => !underWay.has(id))) {
    const bytes = await storedBytes(rights.name, upload, signal).catch(() => null);
    rows.push({ ...upload, bytes });
  }
  const mayAbort = rights.may("s3:AbortMultipartUpload");
  const list = table(rows, (row) => row.id, [
    { title: "Name", kind: "name", cell: (row) => visible(row.key.slice(folder.length)) },
    { title: "Sent", kind: "number", cell: (row) => row.bytes !== null && size(row.bytes) },
    { title: "Begun", kind: "minor", cell: (row) => date(row.began) },
    actions((row) => mayAbort && abortButton(rights.name, row)),
  ]);
  const hint = `${hasMore ? `The first ${MAX_SHOWN}. ` : ""}Their parts count towards quotas`;
  return rows.length > 0 && section("Unfinished uploads", list, h("small", {}, hint));
}
