// What a bucket holds and how, and the end of it.

import { adminPost } from "../../api/admin.js";
import { may } from "../../api/session.js";
import { ask } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { date, number, size } from "../../ui/format.js";
import { announce } from "../../ui/toast.js";
import { button, editable, emptyCard, facts, route, section } from "../../ui/widgets.js";
import {
  deleteBucket,
  drawBucketQuota,
  drawLayout,
  drawQuota,
  drawVersioning,
  emptyBucket,
} from "./forms.js";

/** @param {Bucket} bucket */
function changeCompression({ name, compression }) {
  const [verb, wanted, effect] =
    compression === "off"
      ? [
          "Compress",
          "zstd",
          "What it holds is compressed in the background, and new objects as they come. Clients see no difference.",
        ]
      : [
          "Stop compressing",
          "off",
          "New objects are stored as they come. Those that are compressed stay so.",
        ];
  const submit = async () => {
    const reply = await adminPost("buckets/compression", { name, compression: wanted });
    announce(`Set the compression of ${name}.`, reply);
  };
  return ask({ title: `${verb} ${name}?`, content: h("p", {}, effect), verb, submit });
}

/**
 * @param {Rights} rights
 * @param {Bucket} bucket
 */
function drawFacts(rights, bucket) {
  const { owner } = rights;
  const isOwnerLimited = owner && owner.quota_bytes + owner.quota_objects > 0;
  const compress = may("admin:SetBucketCompression") && (() => changeCompression(bucket));
  return facts([
    ["Size", size(bucket.bytes)],
    ["Objects", number(bucket.objects)],
    ["Owner", bucket.owner],
    ["Created", date(bucket.created_at)],
    ["Layout", drawLayout(bucket)],
    ["Versions", drawVersioning(rights, bucket)],
    ["Compression", editable(bucket.compression, `the compression of ${bucket.name}`, compress)],
    ["Saved by it", bucket.saved_bytes > 0 && size(bucket.saved_bytes)],
    ["Quota", drawBucketQuota(bucket)],
    ["Its owner's quota", isOwnerLimited && drawQuota(owner.user, owner, false)],
  ]);
}

/** @param {Rights} rights */
export function drawGeneral(rights) {
  const { bucket } = rights;
  const erase = async () => (await deleteBucket(rights)) && location.assign(route("buckets"));
  const buttons = [
    rights.may("s3:DeleteObjectVersion") && button("Empty the bucket", () => emptyBucket(rights)),
    rights.may("s3:DeleteBucket") && button("Delete the bucket", erase, { icon: "trash" }),
  ];
  return [
    bucket ? drawFacts(rights, bucket) : emptyCard("Your key may not see this bucket's size"),
    buttons.some(Boolean) && section("Clear it out", h("div", { class: "buttons" }, buttons)),
  ];
}
