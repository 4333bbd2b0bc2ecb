// The rules by which a bucket's objects expire, or move to another class.

import { addRule, readSetting } from "../../api/bucket_settings.js";
import { children, childText } from "../../api/xml.js";
import { ask, field, input } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { count, date, visible } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { addButton, badge, emptyCard, section } from "../../ui/widgets.js";
import { COLDER_CLASSES, classChoice } from "../classes.js";
import { describeFilter, removeRuleButton } from "./rules.js";

/** @param {Element} step */
function when(step) {
  const days = childText(step, ":is(Days, NoncurrentDays, DaysAfterInitiation)");
  const kept = childText(step, "NewerNoncurrentVersions");
  const time = days
    ? `after ${count(Number(days), "day")}`
    : `on ${date(Date.parse(childText(step, "Date")))}`;
  return kept ? `${time}, but for the newest ${kept}` : time;
}

/** @type {Record<string, ((step: Element) => string) | undefined>} */
const STEPS = {
  Expiration: (step) =>
    children(step, ":is(Days, Date)").length > 0
      ? `Deletes objects ${when(step)}`
      : childText(step, "ExpiredObjectDeleteMarker") === "true"
        ? "Removes lone delete markers"
        : "",
  Transition: (step) => `Moves objects to ${childText(step, "StorageClass")} ${when(step)}`,
  NoncurrentVersionExpiration: (step) => `Deletes old versions ${when(step)}`,
  NoncurrentVersionTransition: (step) =>
    `Moves old versions to ${childText(step, "StorageClass")} ${when(step)}`,
  AbortIncompleteMultipartUpload: (step) => `Aborts unfinished uploads ${when(step)}`,
};

/** @param {Element} rule */
function drawSteps(rule) {
  const steps = [...rule.children].flatMap((step) => STEPS[step.localName]?.(step) || []);
  return steps.map((text) => h("div", {}, text));
}

/** @param {string} bucket */
function newRule(bucket) {
  const name = input({ name: "name", required: true });
  const prefix = input({ name: "prefix", placeholder: "Every object" });
  const [move, expire, prune, abort] = ["move", "expire", "prune", "abort"].map((each) =>
    input({ name: each, type: "number", min: each === "move" ? 0 : 1, placeholder: "Never" }),
  );
  const colder = classChoice(undefined, COLDER_CLASSES);
  const content = [
    field("Name", name),
    field(
      "For keys that start with",
      prefix,
      "It applies to the objects that are there already, too.",
    ),
    h("div", { class: "pair" }, field("Days until moved", move), field("To the class", colder)),
    field("Days until objects are deleted", expire),
    field("Days until old versions are deleted", prune),
    field("Days until unfinished uploads are aborted", abort),
  ];
  /** @type {(control: HTMLInputElement, element: string, more?: object) => XmlContent} */
  const after = ({ value }, element, more) => (value ? { [element]: value, ...more } : undefined);
  const submit = () => {
    if (![move, expire, prune, abort].some((each) => each.value)) {
      throw new Error("Give the rule something to do.");
    }
    const rule = {
      ID: name.value,
      Filter: { Prefix: prefix.value },
      Status: "Enabled",
      Transition: after(move, "Days", { StorageClass: colder.value }),
      Expiration: after(expire, "Days"),
      NoncurrentVersionExpiration: after(prune, "NoncurrentDays"),
      AbortIncompleteMultipartUpload: after(abort, "DaysAfterInitiation"),
    };
    return addRule(bucket, "lifecycle", { Rule: rule });
  };
  return ask({ title: "New lifecycle rule", content, verb: "Add", submit });
}

/** @param {Element} rule */
function drawName(rule) {
  const isOff = childText(rule, "Status") !== "Enabled";
  return [h("strong", {}, visible(childText(rule, "ID"))), isOff && badge("idle", "disabled")];
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawLifecycle({ name, may }, signal) {
  const rules = children(await readSetting(name, "lifecycle", signal), "Rule");
  const mayChange = may("s3:PutLifecycleConfiguration");
  const effect = "What it has deleted or moved stays so.";
  const list = table(
    rules,
    (rule) => childText(rule, "ID"),
    [
      { title: "Rule", kind: "name", cell: drawName },
      { title: "For", kind: "name", cell: describeFilter },
      { title: "Does", kind: "name", cell: drawSteps },
      actions((rule) => mayChange && removeRuleButton(name, "lifecycle", rule, effect)),
    ],
    "stacks",
  );
  return section(
    "Lifecycle rules",
    rules.length > 0 ? list : emptyCard("No rules", "Objects stay until someone deletes them."),
    mayChange && addButton("New rule", () => newRule(name)),
  );
}
