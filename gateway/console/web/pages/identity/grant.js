// The dialog that gives someone a bucket, or a folder in it.

import { allBuckets, rightsIn } from "../../api/admin.js";
import { grant } from "../../api/grants.js";
import { may } from "../../api/session.js";
import { ask, field, input, select, suggestions } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { toast } from "../../ui/toast.js";

/** @type {[string, string][]} */
const LEVELS = [
  ["read", "List and read"],
  ["write", "List, read, write and delete"],
  ["full", "Do anything"],
];

/** @type {[Holder["kind"], string][]} */
const KINDS = [
  ["User", "The user"],
  ["Group", "The group"],
  ["Role", "The role"],
];

/** @param {{holder?: Holder, bucket?: string}} known what the page has settled */
export async function askToGrant(known) {
  const kind = select("kind", KINDS);
  const name = input({ name: "name", required: true });
  const bucket = input({ name: "bucket", value: known.bucket, required: true });
  const folder = input({ name: "folder", placeholder: "All of it" });
  const level = select("level", LEVELS);
  const choices = !known.bucket && may("admin:ListBuckets") ? await allBuckets() : [];
  const content = [
    !known.holder && h("div", { class: "pair" }, field("To", kind), field("Name", name)),
    !known.bucket && [
      field("Bucket", bucket),
      suggestions(
        bucket,
        choices.map((each) => each.name),
      ),
    ],
    field("Folder", folder),
    field(
      "They may",
      level,
      "It replaces their grant on just that bucket or folder, if they have one.",
    ),
  ];
  const submit = async () => {
    const holder = known.holder ?? { kind: KINDS[kind.selectedIndex][0], name: name.value.trim() };
    // Whoever made a bucket of a misspelt name would otherwise share it without knowing.
    const found = await rightsIn(bucket.value.trim(), "");
    const scope = folder.value ? `${found.name}/${folder.value.replace(/\/?$/, "/")}` : found.name;
    await grant(holder, scope, level.value);
    toast(`${holder.name} now has ${level.value} access to ${scope}.`);
  };
  const title = known.holder
    ? `Grant ${known.holder.name} access`
    : `Grant access to ${known.bucket}`;
  return ask({ title, content, verb: "Grant", submit });
}
