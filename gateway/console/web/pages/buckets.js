// Every bucket for an admin, and their own for anyone else.

import { allBuckets } from "../api/admin.js";
import { ownBuckets } from "../api/s3.js";
import { canAdminister, canInspect, canWrite } from "../api/session.js";
import { ask, field, input } from "../ui/dialog.js";
import { h, patch, replace } from "../ui/dom.js";
import { date, number, size } from "../ui/format.js";
import { icon } from "../ui/icons.js";
import { button, empty, fillBar, pageHeader, route, table } from "../ui/widgets.js";
import {
  changeLayout,
  changeQuota,
  changeVersioning,
  createBucket,
  deleteBucket,
} from "./bucket_forms.js";

/** @param {{name: string}} bucket */
function link({ name }) {
  return h("a", { class: "entry", href: route("objects", { bucket: name }) }, icon("bucket"), name);
}

/** @param {Bucket} bucket */
function quotaText({ quota_bytes: bytes, quota_objects: objects }) {
  const limits = [bytes > 0 && size(bytes), objects > 0 && `${number(objects)} objects`];
  return limits.filter(Boolean).join(", ") || "none";
}

/** @param {Bucket} bucket */
function quotaUse({ name, bytes, objects, quota_bytes: maxBytes, quota_objects: maxObjects }) {
  const share = Math.max(maxBytes && bytes / maxBytes, maxObjects && objects / maxObjects);
  return maxBytes + maxObjects > 0 && fillBar(share, 1, `Use of the quota of ${name}`);
}

/**
 * @param {{name: string}} bucket
 * @param {() => Promise<void>} refresh
 */
function deleteButton(bucket, refresh) {
  const action = async () => (await deleteBucket(bucket)) && refresh();
  return (
    canWrite() && button("Delete", action, { icon: "trash", kind: "quiet", about: bucket.name })
  );
}

/**
 * @param {Bucket[]} buckets
 * @param {() => Promise<void>} refresh
 */
function adminTable(buckets, refresh) {
  /**
   * @param {Bucket} bucket
   * @param {string} what
   * @param {string} value
   * @param {(bucket: Bucket) => Promise<boolean>} change
   */
  const editable = (bucket, what, value, change) => {
    const action = async () => (await change(bucket)) && refresh();
    const about = `(change the ${what} of ${bucket.name})`;
    return canAdminister() ? button(value, action, { kind: "value", about }) : value;
  };
  return table(
    buckets,
    [
      { title: "Bucket", cell: link },
      { title: "Owner", kind: "minor", cell: (bucket) => bucket.owner },
      { title: "Objects", kind: "number minor", cell: (bucket) => number(bucket.objects) },
      { title: "Size", kind: "number", cell: (bucket) => size(bucket.bytes) },
      {
        title: "Layout",
        cell: (bucket) => editable(bucket, "layout", bucket.layout, changeLayout),
      },
      {
        title: "Versions",
        cell: (bucket) => editable(bucket, "versioning", bucket.versioning, changeVersioning),
      },
      {
        title: "Quota",
        cell: (bucket) =>
          h(
            "div",
            { class: "fill" },
            editable(bucket, "quota", quotaText(bucket), changeQuota),
            quotaUse(bucket),
          ),
      },
      { title: "Actions", kind: "actions", cell: (bucket) => deleteButton(bucket, refresh) },
    ],
    "stacks",
  );
}

/**
 * @param {{name: string, created: number}[]} buckets
 * @param {() => Promise<void>} refresh
 */
function userTable(buckets, refresh) {
  return table(buckets, [
    { title: "Bucket", kind: "name", cell: link },
    { title: "Created", kind: "minor", cell: (bucket) => date(bucket.created) },
    { title: "Actions", kind: "actions", cell: (bucket) => deleteButton(bucket, refresh) },
  ]);
}

/** S3 lists only a user's own buckets, not those that are shared with them. */
function openByName() {
  const name = input({ name: "name", required: true });
  const submit = () => location.assign(route("objects", { bucket: name.value.trim() }));
  return ask({ title: "Open a shared bucket", content: field("Name", name), verb: "Open", submit });
}

/** @type {Page} */
export async function bucketsPage(root, _query, signal) {
  const list = h("div");
  const refresh = async () => {
    const all = canInspect() ? await allBuckets(signal) : [];
    const own = canInspect() ? [] : await ownBuckets(signal);
    if (all.length > 0) patch(list, adminTable(all, refresh));
    else if (own.length > 0) patch(list, userTable(own, refresh));
    else
      patch(list, h("div", { class: "card" }, empty("No buckets yet", "A bucket holds objects.")));
  };
  await refresh();

  const create = async () => (await createBucket()) && refresh();
  const header = pageHeader(
    "Buckets",
    !canInspect() && button("Open a shared bucket", openByName),
    canWrite() && button("New bucket", create, { icon: "plus", kind: "primary" }),
  );
  replace(root, header, list);
}
