// The rules of quality of service: a priority and rate limits, for a key, a bucket or an application.

import { adminGet, adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, field, input, select } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { number, parseSize, size } from "../ui/format.js";
import { actions, table } from "../ui/rows.js";
import { addButton, button, emptyCard, section } from "../ui/widgets.js";

/** @type {[string, string][]} */
const PRIORITIES = [
  ["none", "None"],
  ["low", "Low"],
  ["normal", "Normal"],
  ["high", "High"],
];

/** @param {QosRule} [rule] */
function priorityFields(rule) {
  const priority = select("priority", PRIORITIES, rule?.priority);
  const ceiling = select("ceiling", PRIORITIES, rule?.ceiling);
  return {
    priority: field(
      "Priority",
      priority,
      "A key's own priority wins over that of its application.",
    ),
    ceiling: field("Ceiling", ceiling, "The highest that an application's priority can give it."),
    values: () => ({ priority: priority.value, ceiling: ceiling.value }),
  };
}

/** @param {QosRule} [rule] */
function limitFields(rule) {
  const placeholder = "No limit";
  const shown = rule?.bytes_per_s ? size(rule.bytes_per_s) : "";
  const requests = input({
    name: "requests",
    type: "number",
    min: 0,
    value: rule?.requests_per_s ?? "",
    placeholder,
  });
  const bytes = input({ name: "bytes", value: shown, placeholder });
  return {
    content: h(
      "div",
      { class: "pair" },
      field("Requests a second", requests),
      field("Bytes a second", bytes, "Such as 50M."),
    ),
    values: () => ({
      requests_per_s: Number(requests.value),
      // What is shown is rounded, so it is not read back unless it was edited.
      bytes_per_s: bytes.value === shown ? undefined : parseSize(bytes.value || "0"),
    }),
  };
}

/**
 * @param {QosRule["kind"]} kind
 * @param {string} name
 */
export async function changeRule(kind, name) {
  const rule = (await adminGet("qos")).rules.find(
    (each) => each.kind === kind && each.name === name,
  );
  const ranks = priorityFields(rule);
  const limits = limitFields(rule);
  const forms = {
    key: {
      content: [ranks.priority, ranks.ceiling, limits.content],
      values: () => ({ ...ranks.values(), ...limits.values() }),
    },
    bucket: limits,
    application: { content: ranks.priority, values: () => ({ priority: ranks.values().priority }) },
  };
  const { content, values } = forms[kind];
  const submit = () => adminPost(`qos/${kind}`, { [kind]: name, ...values() });
  return ask({ title: `Rule for the ${kind} ${name}`, content, verb: "Save", submit });
}

/** For a key or a bucket that may be idle, and so in no list. */
async function newRule() {
  const keys = may("admin:ListKeys") ? (await adminGet("keys")).keys : [];
  const kind = select("kind", [
    ["key", "A key"],
    ["bucket", "A bucket"],
  ]);
  const name = input({ name: "name", required: true });
  const content = [
    field("For", kind),
    field("Name", name, "An access key, a user who has one key, or a bucket."),
  ];
  if (!(await ask({ title: "New rule", content, verb: "Next" }))) return;
  const owned = keys.filter((key) => key.user === name.value);
  if (kind.value === "bucket") await changeRule("bucket", name.value);
  else await changeRule("key", owned.length === 1 ? owned[0].access_key : name.value);
}

/** @param {QosRule} rule */
function describeLimits({ requests_per_s, bytes_per_s }) {
  const limits = [
    requests_per_s && `${number(requests_per_s)} requests/s`,
    bytes_per_s && `${size(bytes_per_s)}/s`,
  ];
  return limits.filter(Boolean).join(", ") || "none";
}

/** @param {QosRule[]} rules */
export function drawRules(rules) {
  /** @param {QosRule} rule */
  const titleOf = ({ kind, name }) => `${kind} ${name}`;
  /** @param {QosRule} rule */
  const drawChange = (rule) => {
    const options = { kind: "quiet", about: titleOf(rule) };
    return button("Change", () => changeRule(rule.kind, rule.name), { ...options, icon: "edit" });
  };
  const list = table(
    rules,
    titleOf,
    [
      { title: "Rule for", kind: "name", cell: titleOf },
      { title: "Priority", cell: (rule) => rule.priority ?? "none" },
      { title: "Ceiling", cell: (rule) => rule.ceiling ?? "none" },
      { title: "Limits", cell: describeLimits },
      actions((rule) => may("admin:SetQos") && drawChange(rule)),
    ],
    "stacks",
  );
  return section(
    "Rules",
    rules.length > 0 ? list : emptyCard("No rules"),
    may("admin:SetQos") && addButton("New rule", newRule),
  );
}
