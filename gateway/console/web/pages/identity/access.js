// Says whether someone may do something, and by which statement.

import { adminGet } from "../../api/admin.js";
import { field, form, input, select, suggestions } from "../../ui/dialog.js";
import { h, replace } from "../../ui/dom.js";
import { sentence, visible } from "../../ui/format.js";
import { icon } from "../../ui/icons.js";
import { identityHeader } from "./frame.js";

const COMMON_ACTIONS = [
  "s3:GetObject",
  "s3:PutObject",
  "s3:DeleteObject",
  "s3:ListBucket",
  "admin:GetStatus",
];

/** @type {[string, string][]} */
const CONNECTIONS = [
  ["", "As yours"],
  ["true", "HTTPS"],
  ["false", "HTTP"],
];

/**
 * @param {string} text BUCKET, BUCKET/KEY, an ARN or nothing
 * @returns {Query}
 */
function targetOf(text) {
  if (text.startsWith("arn:")) return { resource: text };
  const [bucket] = text.split("/");
  return { bucket: bucket || undefined, key: text.slice(bucket.length + 1) || undefined };
}

/** @param {AdminReads["access"]} answer */
function drawAnswer({ allowed, reason, principal, action, resource }) {
  const tone = allowed ? "good" : "bad";
  const text = [
    h("h2", {}, allowed ? "Allowed" : "Denied"),
    h("p", {}, sentence(reason)),
    h("small", {}, visible(`${principal} · ${action} · ${resource}`)),
  ];
  return h(
    "div",
    { class: `card verdict ${tone}` },
    icon(tone),
    h("div", { role: "status" }, text),
  );
}

/** @type {Page} */
export async function accessPage(root, query, signal) {
  const principal = input({
    name: "principal",
    value: query.get("principal") ?? "",
    required: true,
  });
  const action = input({ name: "action", value: COMMON_ACTIONS[0], required: true });
  const target = input({ name: "target" });
  const address = input({ name: "address", placeholder: "Yours" });
  const secure = select("secure", CONNECTIONS);
  const answer = h("div", { class: "stack" });
  const fields = [
    field("Who", principal, "A user, an access key, role/NAME or anonymous."),
    field("Action", action),
    suggestions(action, COMMON_ACTIONS),
    field("On", target, "BUCKET, BUCKET/KEY, or an ARN for what is not S3."),
    h("div", { class: "pair" }, field("From the address", address), field("Connection", secure)),
  ];
  const submit = async () => {
    const asked = {
      principal: principal.value.trim(),
      action: action.value.includes(":") ? action.value : `s3:${action.value}`,
      ...targetOf(target.value),
      source_ip: address.value || undefined,
      secure: secure.value || undefined,
    };
    replace(answer);
    replace(answer, drawAnswer(await adminGet("access", { query: asked, signal })));
  };
  const check = form(fields, [h("button", { class: "primary" }, "Check")], submit);
  replace(root, identityHeader("access"), h("div", { class: "card form" }, check), answer);
}
