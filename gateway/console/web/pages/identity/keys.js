// Access keys.

import { adminGet, adminPost } from "../../api/admin.js";
import { now } from "../../api/http.js";
import { iam } from "../../api/iam.js";
import { may, session } from "../../api/session.js";
import { ask, confirmLoss, field, input, select } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { date } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { announce } from "../../ui/toast.js";
import { badge, button, copyable, editable, removeButton } from "../../ui/widgets.js";
import { changeRule } from "../qos_rules.js";
import { holderLink, showRoster } from "./frame.js";

/** @type {[string, string][]} */
const RIGHTS = [
  ["user", "Do all that its user may"],
  ["user read-only", "Only read what its user may"],
  ["admin read-only", "Look at the whole cluster"],
  ["admin", "Run the cluster"],
];

/**
 * @param {string} user
 * @param {string} accessKey
 * @param {string} secret
 */
export function showNewKey(user, accessKey, secret) {
  /** @type {(label: string, value: string) => Child} */
  const half = (label, value) =>
    h("div", { class: "field" }, h("span", {}, label), copyable(value, label.toLowerCase()));
  return ask({
    title: `The new key of ${user}`,
    content: [
      h("p", {}, "Copy the secret key now: it is never shown again."),
      half("Access key", accessKey),
      half("Secret key", secret),
    ],
  });
}

/** @param {string} [name] of its user */
export async function createKey(name) {
  const user = input({ name: "user", value: name, required: true, readonly: Boolean(name) });
  const rights = select("rights", RIGHTS);
  const buckets = input({ name: "buckets", placeholder: "All" });
  const content = [
    field("User", user, name ? "" : "A new name makes a user who may create buckets."),
    field("The key may", rights),
    field(
      "Only in these buckets",
      buckets,
      "Names between commas. This limits, and grants nothing.",
    ),
  ];
  /** @type {Record<string, unknown>} */
  let made = {};
  const submit = async () => {
    made = await adminPost("keys", {
      user: user.value.trim(),
      admin: rights.value.includes("admin"),
      read_only: rights.value.includes("read-only"),
      buckets: buckets.value.split(/[\s,]+/).filter(Boolean),
    });
    announce(`Created a key for ${made.user}.`, made);
  };
  if (await ask({ title: "New key", content, verb: "Create", submit })) {
    await showNewKey(String(made.user), String(made.access_key), String(made.secret_key));
  }
}

/** @param {AccessKey} key */
function ownKeyNote({ access_key: id }) {
  return id === session().accessKey ? " You are signed in with it." : "";
}

/** @param {AccessKey} key */
function deleteKey(key) {
  const effect = `It stops working at once, and so do its links. ${key.user} keeps their buckets.`;
  const submit = () => adminPost("keys/delete", { key: key.access_key });
  return confirmLoss(
    `Delete the key ${key.access_key}?`,
    effect + ownKeyNote(key),
    "Delete",
    submit,
  );
}

/** @param {AccessKey} key */
function switchKey(key) {
  const [verb, status] = key.disabled ? ["Enable", "Active"] : ["Disable", "Inactive"];
  const effect = `It ${key.disabled ? "works again" : "stops working"} at once.${ownKeyNote(key)}`;
  const values = { UserName: key.user, AccessKeyId: key.access_key, Status: status };
  return ask({
    title: `${verb} the key ${key.access_key}?`,
    content: h("p", {}, effect),
    verb,
    isDangerous: !key.disabled,
    submit: () => iam("UpdateAccessKey", values),
  });
}

/** @param {AccessKey} key */
function drawState(key) {
  const { disabled, expires_at: end, access_key: id } = key;
  if (end && end < now()) return badge("warn", "expired");
  const change = may("iam:UpdateAccessKey") && (() => switchKey(key));
  return [
    editable(disabled ? "disabled" : "active", `the state of ${id}`, change),
    end ? h("small", {}, ` until ${date(end)}`) : null,
  ];
}

/** @param {AccessKey} key */
function drawRights({ admin, read_only: isReadOnly }) {
  return [
    badge(admin ? "info" : "idle", admin ? "admin" : "user"),
    isReadOnly && badge("idle", "read-only"),
  ];
}

/** @param {AccessKey} key */
function drawActions(key) {
  const about = key.access_key;
  const limit = () => changeRule("key", about);
  return [
    may("admin:SetQos") &&
      button("Priority and limits", limit, { icon: "priority", kind: "quiet", about }),
    may("admin:DeleteKey") && removeButton("Delete", about, () => deleteKey(key)),
  ];
}

/** @param {AccessKey[]} keys */
export function keyTable(keys) {
  return table(
    keys,
    (key) => key.access_key,
    [
      { title: "User", cell: (key) => holderLink({ kind: "User", name: key.user }) },
      { title: "Access key", cell: (key) => h("code", {}, key.access_key) },
      { title: "Rights", cell: drawRights },
      { title: "State", cell: drawState },
      { title: "Buckets", kind: "name", cell: (key) => key.buckets.join(", ") || "any" },
      { title: "Created", kind: "minor", cell: (key) => date(key.created_at) },
      actions(drawActions),
    ],
    "stacks",
  );
}

/** @type {Page} */
export function keysPage(root, query, signal) {
  return showRoster([root, query, signal], {
    tab: "keys",
    action:
      may("admin:CreateKey") &&
      button("New key", () => createKey(), { icon: "plus", kind: "primary" }),
    read: async () => (await adminGet("keys", { signal })).keys,
    wordsOf: (key) => `${key.user} ${key.access_key}`,
    draw: keyTable,
  });
}
