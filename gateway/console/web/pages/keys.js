// Users and their access keys.

import { adminGet, adminPost } from "../api/admin.js";
import { canAdminister, session } from "../api/session.js";
import { ask, field, input, select } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { date } from "../ui/format.js";
import { badge, button, copyable, pageHeader, table } from "../ui/widgets.js";

/** @type {[string, string][]} */
const RIGHTS = [
  ["user", "Read and write its user's buckets"],
  ["user read-only", "Read its user's buckets"],
  ["admin read-only", "Look at the whole cluster"],
  ["admin", "Run the cluster"],
];

async function createKey() {
  const user = input({ name: "user", required: true });
  const rights = select("rights", RIGHTS);
  const buckets = input({ name: "buckets", placeholder: "All" });
  const content = [
    field("User", user, "A new name makes a new user."),
    field("The key may", rights),
    field("Only in these buckets", buckets, "Names between commas. Not for an admin key."),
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
  };
  if (!(await ask({ title: "New key", content, verb: "Create", submit }))) return;

  await ask({
    title: `The new key of ${made.user}`,
    content: [
      h("p", {}, "Copy the secret key now: it is never shown again."),
      h(
        "div",
        { class: "field" },
        h("span", {}, "Access key"),
        copyable(String(made.access_key), "access key"),
      ),
      h(
        "div",
        { class: "field" },
        h("span", {}, "Secret key"),
        copyable(String(made.secret_key), "secret key"),
      ),
    ],
  });
}

/** @param {AccessKey} key */
function deleteKey({ user, access_key: id }) {
  const own = id === session().accessKey ? " You are signed in with it." : "";
  return ask({
    title: `Delete the key ${id}?`,
    content: h(
      "p",
      {},
      `It stops working at once, and so do its links. ${user} keeps their buckets.${own}`,
    ),
    verb: "Delete",
    isDangerous: true,
    submit: () => adminPost("keys/delete", { key: id }),
  });
}

/** @param {AccessKey} key */
function rightsOf({ admin, read_only: isReadOnly }) {
  return [
    badge(admin ? "info" : "idle", admin ? "admin" : "user"),
    isReadOnly && badge("idle", "read-only"),
  ];
}

/** @type {Page} */
export async function keysPage(root, _query, signal) {
  /** @param {AccessKey} key */
  const deleteButton = (key) => {
    const action = async () => (await deleteKey(key)) && refresh();
    return (
      canAdminister() &&
      button("Delete", action, { icon: "trash", kind: "quiet", about: key.access_key })
    );
  };
  const create = async () => {
    await createKey();
    await refresh();
  };
  const refresh = async () => {
    const { keys } = await adminGet("keys", { signal });
    patch(
      root,
      pageHeader(
        "Users and keys",
        canAdminister() && button("New key", create, { icon: "plus", kind: "primary" }),
      ),
      table(
        keys,
        [
          { title: "User", cell: (key) => h("strong", {}, key.user) },
          { title: "Access key", cell: (key) => h("code", {}, key.access_key) },
          { title: "Rights", cell: rightsOf },
          { title: "Buckets", kind: "name minor", cell: (key) => key.buckets.join(", ") || "all" },
          { title: "Created", kind: "minor", cell: (key) => date(key.created_at) },
          { title: "Actions", kind: "actions", cell: deleteButton },
        ],
        "stacks",
      ),
    );
  };
  await refresh();
}
