// Where a bucket is copied to, and how far behind each copy is.

import { adminGet, adminPost } from "../../api/admin.js";
import { readSetting } from "../../api/bucket_settings.js";
import { may } from "../../api/session.js";
import { children, childText } from "../../api/xml.js";
import { ask, checkbox, field, input, option, suggestions } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { visible } from "../../ui/format.js";
import { table } from "../../ui/rows.js";
import { announce } from "../../ui/toast.js";
import { addButton, badge, emptyCard, section } from "../../ui/widgets.js";
import { linkTable } from "../links.js";
import { describeFilter } from "./rules.js";

/** @param {string} bucket */
async function replicate(bucket) {
  const remotes = may("admin:ListRemotes") ? (await adminGet("remotes")).remotes : [];
  const remote = input({ name: "remote", value: remotes[0]?.name, required: true });
  const there = input({ name: "bucket", value: bucket, required: true });
  const prefix = input({ name: "prefix", placeholder: "Every object" });
  const deletes = checkbox("deletes");
  const content = [
    h("p", {}, "This turns versioning on at both sites, and copies what the bucket already holds."),
    field("Remote", remote, "Add remotes under Destinations."),
    suggestions(
      remote,
      remotes.map((each) => each.name),
    ),
    field("The bucket there", there, "It is made if need be."),
    field("Keys that start with", prefix),
    may("admin:ReplicateDeletes") &&
      option("Also delete there the versions that are deleted here", deletes),
  ];
  const submit = async () => {
    const link = { bucket, remote: remote.value, remote_bucket: there.value };
    const choices = { prefix: prefix.value || undefined, deletes: deletes.checked };
    announce(`Replicating ${bucket}.`, await adminPost("replication", { ...link, ...choices }));
  };
  return ask({ title: `Replicate ${bucket}`, content, verb: "Replicate", submit });
}

/** @param {Element[]} rules */
function ruleTable(rules) {
  /** @param {Element} rule */
  const drawDestination = (rule) => [
    visible(childText(rule, "Destination > Bucket").split(":").slice(3).filter(Boolean).join("/")),
    childText(rule, "Status") !== "Enabled" && badge("idle", "disabled"),
  ];
  return table(rules, (rule) => childText(rule, "ID"), [
    { title: "To", kind: "name", cell: drawDestination },
    { title: "For", kind: "name", cell: describeFilter },
  ]);
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawReplication({ name: bucket }, signal) {
  const rules = children(await readSetting(bucket, "replication", signal), "Rule");
  const links =
    may("admin:ListReplication") && (await adminGet("replication", { query: { bucket }, signal }));
  const add =
    may("admin:SetReplication") && addButton("Replicate to a remote", () => replicate(bucket));
  if (rules.length === 0) {
    return section(
      "Copies",
      emptyCard("This bucket is not replicated", "A copy at another site outlives this one."),
      add,
    );
  }
  return [
    section(
      "Copies",
      links ? linkTable(links.replication) : h("small", {}, "Only an admin sees their lag."),
      add,
    ),
    section("Rules", ruleTable(rules)),
  ];
}
