// Which of a bucket's changes go to which target.

import { adminGet } from "../../api/admin.js";
import { addRule, readSetting } from "../../api/bucket_settings.js";
import { may } from "../../api/session.js";
import { children, childText } from "../../api/xml.js";
import { ask, checkbox, field, input, option, suggestions } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { visible } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { addButton, emptyCard, section } from "../../ui/widgets.js";
import { drawTargetState } from "../targets.js";
import { removeRuleButton } from "./rules.js";

const TARGET_ARN = "arn:stripestore:sqs:::";

const FAMILIES = [
  ["s3:ObjectCreated:*", "An object is written"],
  ["s3:ObjectRemoved:*", "An object is deleted"],
  ["s3:ObjectTagging:*", "Its tags change"],
  ["s3:LifecycleExpiration:*", "A lifecycle rule deletes it"],
  ["s3:LifecycleTransition", "A lifecycle rule moves it"],
];

/**
 * @param {string} bucket
 * @param {Target[]} targets
 */
function newRule(bucket, targets) {
  const name = input({ name: "name", required: true });
  const target = input({ name: "target", required: true });
  const boxes = FAMILIES.map(([event], at) => checkbox(event, at === 0));
  const ends = ["prefix", "suffix"].map((each) => input({ name: each, placeholder: "Anything" }));
  const content = [
    field("Name", name),
    field("Target", target, "An admin adds targets under Destinations."),
    suggestions(
      target,
      targets.map((each) => each.name),
    ),
    h(
      "div",
      { class: "field" },
      h("span", {}, "Send when"),
      boxes.map((box, at) => option(FAMILIES[at][1], box)),
    ),
    h(
      "div",
      { class: "pair" },
      field("Keys that start with", ends[0]),
      field("And end with", ends[1]),
    ),
  ];
  const submit = () => {
    const events = boxes.filter((box) => box.checked).map((box) => box.name);
    if (events.length === 0) throw new Error("Choose when to send.");
    const filters = ends
      .filter((end) => end.value)
      .map((end) => ({ Name: end.name, Value: end.value }));
    const rule = {
      Id: name.value,
      Queue: TARGET_ARN + target.value.trim(),
      Event: events,
      Filter: filters.length > 0 ? { S3Key: { FilterRule: filters } } : undefined,
    };
    return addRule(bucket, "notification", { QueueConfiguration: rule });
  };
  return ask({ title: "New rule for events", content, verb: "Add", submit });
}

/** @param {Element} rule */
function describeKeys(rule) {
  const parts = children(rule, "Filter > S3Key > FilterRule").map((filter) => {
    const isPrefix = childText(filter, "Name").toLowerCase() === "prefix";
    return `${isPrefix ? "start" : "end"} with ${childText(filter, "Value")}`;
  });
  return parts.length > 0 ? visible(`keys that ${parts.join(" and ")}`) : "every object";
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawEvents({ name, may: mayHere }, signal) {
  const rules = children(await readSetting(name, "notification", signal), "*");
  const targets = may("admin:ListTargets") ? (await adminGet("targets", { signal })).targets : [];
  const mayChange = mayHere("s3:PutBucketNotification");
  /** @param {Element} rule */
  const targetOf = (rule) => childText(rule, ":is(Queue, Topic, CloudFunction)").split(":").at(-1);
  /** @param {Element} rule */
  const drawState = (rule) =>
    targets.filter((each) => each.name === targetOf(rule)).map(drawTargetState);
  const effect = "Changes from now on are not sent by it.";
  const list = table(
    rules,
    (rule) => childText(rule, "Id"),
    [
      {
        title: "Rule",
        kind: "name",
        cell: (rule) => h("strong", {}, visible(childText(rule, "Id"))),
      },
      {
        title: "Sends",
        cell: (rule) => children(rule, "Event").map((each) => h("div", {}, each.textContent)),
      },
      { title: "For", kind: "name", cell: describeKeys },
      { title: "To", cell: targetOf },
      { title: "State", kind: "name", cell: drawState },
      actions((rule) => mayChange && removeRuleButton(name, "notification", rule, effect)),
    ],
    "stacks",
  );
  return section(
    "Events",
    rules.length > 0
      ? list
      : emptyCard("No rules", "A rule tells a webhook or a broker of each change."),
    mayChange && addButton("New rule", () => newRule(name, targets)),
  );
}
