// What the settings that are lists of rules share.

import { removeRule } from "../../api/bucket_settings.js";
import { children, childText } from "../../api/xml.js";
import { confirmLoss } from "../../ui/dialog.js";
import { size, visible } from "../../ui/format.js";
import { removeButton } from "../../ui/widgets.js";

/**
 * Which objects a rule of lifecycle or replication chooses.
 * @param {Element} rule
 */
export function describeFilter(rule) {
  const filter = children(rule, "Filter > And")[0] ?? children(rule, "Filter")[0] ?? rule;
  const prefix = childText(filter, "Prefix");
  const over = childText(filter, "ObjectSizeGreaterThan");
  const under = childText(filter, "ObjectSizeLessThan");
  const tags = children(filter, "Tag").map(
    (tag) => `${childText(tag, "Key")}=${childText(tag, "Value")}`,
  );
  const parts = [
    prefix && `keys that start with ${prefix}`,
    ...tags.map((tag) => `tagged ${tag}`),
    over && `over ${size(Number(over))}`,
    under && `under ${size(Number(under))}`,
  ];
  return visible(parts.filter(Boolean).join(", ")) || "every object";
}

/**
 * @param {string} bucket
 * @param {import("../../api/bucket_settings.js").SettingName} setting
 * @param {Element} rule
 * @param {string} effect
 */
export function removeRuleButton(bucket, setting, rule, effect) {
  const name = childText(rule, "ID") || childText(rule, "Id");
  const submit = () => removeRule(bucket, setting, rule);
  const action = () => confirmLoss(`Remove the rule ${visible(name)}?`, effect, "Remove", submit);
  return removeButton("Remove", name, action);
}
