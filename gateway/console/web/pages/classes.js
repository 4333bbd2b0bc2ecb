// Storage classes, and the labels that tie them to disks.

import { adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, confirmLoss, field, input, select, suggestions } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { count, sentence, size } from "../ui/format.js";
import { actions, table } from "../ui/rows.js";
import { announce } from "../ui/toast.js";
import { addButton, button, editable, note, removeButton, section } from "../ui/widgets.js";

/** Those to which a lifecycle rule can move objects, in S3's order. */
export const COLDER_CLASSES = [
  "STANDARD_IA",
  "INTELLIGENT_TIERING",
  "ONEZONE_IA",
  "GLACIER_IR",
  "GLACIER",
  "DEEP_ARCHIVE",
];
const OTHER_CLASSES = ["REDUCED_REDUNDANCY", "EXPRESS_ONEZONE", "OUTPOSTS", "SNOW"];

/**
 * @param {string} [chosen]
 * @param {string[]} names
 */
export function classChoice(chosen, names = ["STANDARD", ...COLDER_CLASSES, ...OTHER_CLASSES]) {
  return select(
    "class",
    names.map((name) => [name, name]),
    chosen,
  );
}

/** @param {Disk} disk */
export function diskLabel({ id, label: old }) {
  const change = () => {
    const label = input({ name: "label", value: old, placeholder: "None" });
    const submit = async () => {
      const reply = await adminPost("disks/label", { disk: String(id), label: label.value });
      announce(`Set the label of disk ${id}.`, reply);
    };
    const content = field(
      "Label",
      label,
      "A word such as ssd, by which a class chooses its disks.",
    );
    return ask({ title: `Label of disk ${id}`, content, verb: "Save", submit });
  };
  return editable(old || "none", `the label of disk ${id}`, may("admin:LabelDisk") && change);
}

/**
 * @param {Status} status
 * @param {StorageClass} [old]
 */
function setClass({ nodes }, old) {
  const name = classChoice(old?.name ?? COLDER_CLASSES[0], old && [old.name]);
  const layout = input({ name: "layout", value: old?.layout ?? "", placeholder: "Each bucket's" });
  const disks = input({ name: "disks", value: old?.disks ?? "", placeholder: "Any disk" });
  const labels = new Set(nodes.flatMap((node) => node.disks.flatMap((disk) => disk.label || [])));
  const content = [
    field("Class", name),
    field("Layout", layout),
    field("Disks with the label", disks, "What the class holds is moved in the background."),
    suggestions(disks, [...labels]),
  ];
  const submit = async () => {
    const values = { layout: layout.value || undefined, disks: disks.value || undefined };
    announce(`Set ${name.value}.`, await adminPost("classes", { name: name.value, ...values }));
  };
  return ask({ title: "Set up a class", content, verb: "Save", submit });
}

/** @param {StorageClass} storageClass */
function resetClass({ name }) {
  const effect = "Its objects are kept, and move to their buckets' layouts on any disk.";
  const submit = async () =>
    announce(`Reset ${name}.`, await adminPost("classes/remove", { name }));
  return confirmLoss(`Reset ${name}?`, effect, "Reset", submit);
}

/** @param {Status} status */
export function drawClasses(status) {
  const maySet = may("admin:SetClass");
  /** @param {StorageClass} each */
  const drawActions = (each) => [
    button("Change", () => setClass(status, each), {
      icon: "edit",
      kind: "quiet",
      about: each.name,
    }),
    (each.layout || each.disks) && removeButton("Reset", each.name, () => resetClass(each)),
  ];
  /** @param {StorageClass} each */
  const drawName = ({ name, problem }) => [
    h("strong", {}, name),
    problem && note(sentence(problem)),
  ];
  const list = table(
    status.classes,
    (each) => each.name,
    [
      { title: "Class", kind: "name", cell: drawName },
      { title: "Layout", cell: (each) => each.layout ?? "each bucket's" },
      { title: "Disks", cell: (each) => each.disks ?? "any" },
      { title: "Holds", kind: "number", cell: (each) => size(each.bytes.logical) },
      { title: "Can lose", cell: (each) => count(each.can_lose.zones, "zone") },
      actions((each) => maySet && drawActions(each)),
    ],
    "stacks",
  );
  return section(
    "Storage classes",
    list,
    maySet && addButton("Set up a class", () => setClass(status)),
  );
}
