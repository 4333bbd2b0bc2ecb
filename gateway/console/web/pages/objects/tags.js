// An object's tags.

import { changeTags, readTags } from "../../api/s3.js";
import { ask, confirmLoss, field, input } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { visible } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { addButton, editable, removeButton, section } from "../../ui/widgets.js";

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {[string, string]} [old] name and value
 */
function setTag(bucket, { key, version }, old) {
  const name = input({ name: "name", value: old?.[0], required: true, readonly: Boolean(old) });
  const value = input({ name: "value", value: old?.[1], autofocus: Boolean(old) });
  /** @param {Map<string, string>} tags */
  const change = (tags) => {
    if (!old && tags.has(name.value)) throw new Error("There is a tag of that name already.");
    tags.set(name.value, value.value);
  };
  return ask({
    title: old ? "Change a tag" : "New tag",
    content: [field("Name", name), field("Value", value)],
    verb: "Save",
    submit: () => changeTags(bucket, key, version, change),
  });
}

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {string} name
 */
function removeTag(bucket, { key, version }, name) {
  const effect =
    "Policies and lifecycle rules that choose by it will treat the object differently.";
  const submit = () => changeTags(bucket, key, version, (tags) => tags.delete(name));
  return confirmLoss(`Remove the tag ${visible(name)}?`, effect, "Remove", submit);
}

/**
 * @param {Rights} rights
 * @param {Entry} entry
 * @param {AbortSignal} signal
 */
export async function drawTags({ name: bucket, may }, entry, signal) {
  const noun = entry.version ? "ObjectVersionTagging" : "ObjectTagging";
  if (!may(`s3:Get${noun}`)) return null;
  const mayChange = may(`s3:Put${noun}`);
  const tags = [...(await readTags(bucket, entry.key, entry.version, signal))];

  /** @param {[string, string]} tag */
  const drawValue = (tag) => {
    const change = mayChange && (() => setTag(bucket, entry, tag));
    return editable(visible(tag[1]) || "(empty)", `the tag ${tag[0]}`, change);
  };
  const list = table(tags, ([name]) => name, [
    { title: "Name", kind: "name", cell: ([name]) => visible(name) },
    { title: "Value", kind: "name", cell: drawValue },
    actions(
      ([name]) => mayChange && removeButton("Remove", name, () => removeTag(bucket, entry, name)),
    ),
  ]);
  return section(
    "Tags",
    tags.length > 0 ? list : h("small", {}, "It has none."),
    mayChange && addButton("New tag", () => setTag(bucket, entry)),
  );
}
