// Every bucket for an admin, and their own for anyone else.

import { allBuckets, rightsIn } from "../../api/admin.js";
import { ownBuckets, unlessMissing } from "../../api/s3.js";
import { may, session } from "../../api/session.js";
import { ask, field, input } from "../../ui/dialog.js";
import { h, patch } from "../../ui/dom.js";
import { number, size } from "../../ui/format.js";
import { icon } from "../../ui/icons.js";
import { keepFresh } from "../../ui/live.js";
import { actions, table } from "../../ui/rows.js";
import {
  button,
  emptyCard,
  linkButton,
  pageHeader,
  removeButton,
  route,
} from "../../ui/widgets.js";
import {
  createBucket,
  deleteBucket,
  drawBucketQuota,
  drawLayout,
  drawVersioning,
} from "./forms.js";

const ASKED_AT_ONCE = 4;

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Rights[]>}
 */
async function readBuckets(signal) {
  if (may("admin:ListBuckets")) {
    // Asking about each would take too long. A bucket's own page knows the rights exactly.
    const { admin, read_only: isReadOnly } = session().caller;
    const all = await allBuckets(signal);
    return all.map((bucket) => ({ name: bucket.name, bucket, may: () => admin && !isReadOnly }));
  }
  const names = may("s3:ListAllMyBuckets") ? await ownBuckets(signal) : [];
  const rows = [];
  while (names.length > 0) {
    const some = names.splice(0, ASKED_AT_ONCE);
    rows.push(
      ...(await Promise.all(some.map((name) => rightsIn(name, "", signal).catch(unlessMissing)))),
    );
  }
  return rows.filter((row) => row !== null);
}

/** @param {Rights} rights */
function link({ name }) {
  return h("a", { class: "entry", href: route("objects", { bucket: name }) }, icon("bucket"), name);
}

/** @param {Rights} rights */
function drawActions(rights) {
  const { name } = rights;
  return [
    linkButton(`Settings of ${name}`, route("bucket", { bucket: name }), "settings", "quiet"),
    rights.may("s3:DeleteBucket") && removeButton("Delete", name, () => deleteBucket(rights)),
  ];
}

/** @param {Rights[]} rows */
function drawTable(rows) {
  return table(
    rows,
    (row) => row.name,
    [
      { title: "Bucket", cell: link },
      { title: "Owner", kind: "minor", cell: ({ bucket }) => bucket?.owner },
      {
        title: "Objects",
        kind: "number minor",
        cell: ({ bucket }) => bucket && number(bucket.objects),
      },
      { title: "Size", kind: "number", cell: ({ bucket }) => bucket && size(bucket.bytes) },
      { title: "Layout", cell: ({ bucket }) => bucket && drawLayout(bucket) },
      { title: "Versions", cell: (row) => row.bucket && drawVersioning(row, row.bucket) },
      { title: "Quota", cell: ({ bucket }) => bucket && drawBucketQuota(bucket) },
      actions(drawActions),
    ],
    "stacks",
  );
}

/** S3 lists only a user's own buckets, not those that are shared with them. */
function openByName() {
  const name = input({ name: "name", required: true });
  const submit = () => {
    const [bucket, ...folders] = name.value.trim().replace(/\/$/, "").split("/");
    location.assign(
      route("objects", { bucket, prefix: folders.map((each) => `${each}/`).join("") }),
    );
  };
  const content = field("Name", name, "BUCKET, or BUCKET/FOLDER if you were given only that.");
  return ask({ title: "Open a shared bucket", content, verb: "Open", submit });
}

/** @type {Page} */
export function bucketsPage(root, _query, signal) {
  const seesAll = may("admin:ListBuckets");
  const absence = () =>
    seesAll
      ? emptyCard("No buckets yet", "A bucket holds objects.")
      : emptyCard(
          "You have no bucket of your own",
          "Open one that is shared with you by its name.",
        );
  return keepFresh(signal, async () => {
    const rows = await readBuckets(signal);
    const header = pageHeader(
      "Buckets",
      !seesAll && button("Open a shared bucket", openByName),
      (may("s3:CreateBucket") || may("admin:CreateBucket")) &&
        button("New bucket", createBucket, { icon: "plus", kind: "primary" }),
    );
    patch(root, header, rows.length > 0 ? drawTable(rows) : absence());
  });
}
