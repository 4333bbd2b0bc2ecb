// The dialogs that make, change and delete a bucket. Each says whether it did.

import { adminPost } from "../api/admin.js";
import { send } from "../api/http.js";
import { pathOf, setVersioning } from "../api/s3.js";
import { canAdminister, session } from "../api/session.js";
import { ask, field, input } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { parseSize, size } from "../ui/format.js";
import { announce, toast } from "../ui/toast.js";

const COMMON_LAYOUTS = ["rs:4+2", "rs:6+3", "rs:8+4", "lrc:8+2+2", "raid1:3"];

/**
 * @param {HTMLInputElement} control
 * @param {string} hint
 */
function layoutField(control, hint) {
  control.setAttribute("list", "layouts");
  const choices = COMMON_LAYOUTS.map((value) => h("option", { value }));
  return [field("Layout", control, hint), h("datalist", { id: "layouts" }, choices)];
}

export function createBucket() {
  const name = input({ name: "name", required: true });
  const layout = input({ name: "layout", placeholder: "The cluster's default" });
  const owner = input({ name: "owner", value: session().user, required: true });
  const content = [
    field("Name", name, "3 to 63 lower-case letters, digits, dots and hyphens."),
    canAdminister() && [
      layoutField(layout, "storectl plan compares layouts."),
      field("Owner", owner),
    ],
  ];
  const submit = async () => {
    const made = `Created ${name.value}.`;
    if (canAdminister()) {
      const values = { name: name.value, owner: owner.value, layout: layout.value || undefined };
      announce(made, await adminPost("buckets", values));
    } else {
      await send("PUT", pathOf(name.value));
      toast(made);
    }
  };
  return ask({ title: "New bucket", content, verb: "Create", submit });
}

/** @param {Bucket} bucket */
export function changeLayout({ name, layout: old, bytes }) {
  const layout = input({ name: "layout", value: old, required: true });
  const hint = `Its ${size(bytes)} are rewritten in the background, while it stays in use.`;
  const submit = async () => {
    const reply = await adminPost("buckets/layout", { name, layout: layout.value });
    announce(`${name} is being converted to ${reply.layout}.`, reply);
  };
  return ask({
    title: `Layout of ${name}`,
    content: layoutField(layout, hint),
    verb: "Convert",
    submit,
  });
}

/** @param {Bucket} bucket */
export function changeQuota({ name, quota_bytes: oldBytes, quota_objects: oldObjects }) {
  const shown = oldBytes ? size(oldBytes) : "";
  const placeholder = "No limit";
  const bytes = input({ name: "bytes", value: shown, placeholder });
  const objects = input({
    name: "objects",
    type: "number",
    min: 0,
    value: oldObjects || "",
    placeholder,
  });
  const content = [
    field("Size", bytes, "Such as 500G or 2T."),
    field("Objects", objects, "Every version counts."),
  ];
  const submit = async () => {
    // What is shown is rounded, so it is not read back unless it was edited.
    const limit = bytes.value === shown ? oldBytes : parseSize(bytes.value || "0");
    const reply = await adminPost("buckets/quota", {
      name,
      bytes: limit,
      objects: Number(objects.value),
    });
    announce(`Set the quota of ${name}.`, reply);
  };
  return ask({ title: `Quota of ${name}`, content, verb: "Save", submit });
}

/** @param {Bucket} bucket */
export function changeVersioning({ name, versioning }) {
  const enables = versioning !== "enabled";
  const effect = enables
    ? "Replaced and deleted objects will be kept as versions. It can be suspended, but not undone."
    : "The versions so far are kept. From now on, writing a key again may replace its data for good.";
  return ask({
    title: `${enables ? "Keep" : "Stop keeping"} versions in ${name}?`,
    content: h("p", {}, effect),
    verb: enables ? "Enable" : "Suspend",
    isDangerous: !enables,
    submit: () => setVersioning(name, enables),
  });
}

/** @param {{name: string}} bucket */
export function deleteBucket({ name }) {
  return ask({
    title: `Delete the bucket ${name}?`,
    content: h("p", {}, "Only an empty bucket can be deleted. Its policy and settings go with it."),
    verb: "Delete",
    isDangerous: true,
    submit: () => send("DELETE", pathOf(name)),
  });
}
