// Managed policies: their list, and one of them with those who have it.

import { hasCode } from "../../api/http.js";
import { documentIn, iam, iamList } from "../../api/iam.js";
import { may } from "../../api/session.js";
import { children, childText } from "../../api/xml.js";
import { confirmLoss, field, input } from "../../ui/dialog.js";
import { h, patch } from "../../ui/dom.js";
import { date } from "../../ui/format.js";
import { editJson, jsonView, policyOf } from "../../ui/json.js";
import { keepFresh } from "../../ui/live.js";
import { table } from "../../ui/rows.js";
import { badge, button, facts, pageHeader, route, section } from "../../ui/widgets.js";
import { backTo, holderLink, showRoster } from "./frame.js";

const MAX_VERSIONS = 5;

export const EXAMPLE_POLICY = policyOf({
  Effect: "Allow",
  Action: ["s3:GetObject", "s3:ListBucket"],
  Resource: ["arn:aws:s3:::BUCKET", "arn:aws:s3:::BUCKET/*"],
});

/** @param {string} arn */
function isBuiltIn(arn) {
  return arn.startsWith("arn:aws:iam::aws:");
}

function create() {
  const name = input({ name: "name", required: true });
  /** @param {string} text */
  const save = (text) => iam("CreatePolicy", { PolicyName: name.value, PolicyDocument: text });
  return editJson("New policy", EXAMPLE_POLICY, save, field("Name", name));
}

/** @param {Element[]} policies */
function drawList(policies) {
  /** @param {Element} policy */
  const drawName = (policy) => [
    h(
      "a",
      { href: route("policy", { arn: childText(policy, "Arn") }) },
      childText(policy, "PolicyName"),
    ),
    isBuiltIn(childText(policy, "Arn")) && badge("idle", "built in"),
  ];
  return table(policies, (policy) => childText(policy, "Arn"), [
    { title: "Policy", kind: "name", cell: drawName },
    {
      title: "Attached to",
      kind: "number",
      cell: (policy) => childText(policy, "AttachmentCount"),
    },
  ]);
}

/** @type {Page} */
export function policiesPage(root, query, signal) {
  return showRoster([root, query, signal], {
    tab: "policies",
    action:
      may("iam:CreatePolicy") && button("New policy", create, { icon: "plus", kind: "primary" }),
    read: () => iamList("ListPolicies", {}, signal),
    wordsOf: (policy) => childText(policy, "PolicyName"),
    draw: drawList,
  });
}

/**
 * Deletes the oldest versions that are not in force, until `kept` are left in all.
 * @param {string} arn
 * @param {number} kept
 */
async function dropVersions(arn, kept) {
  const versions = await iamList("ListPolicyVersions", { PolicyArn: arn });
  const spare = versions
    .filter((version) => childText(version, "IsDefaultVersion") !== "true")
    .map((version) => childText(version, "VersionId"))
    .sort((a, b) => Number(a.slice(1)) - Number(b.slice(1)));
  for (const id of spare.slice(0, Math.max(0, versions.length - kept))) {
    await iam("DeletePolicyVersion", { PolicyArn: arn, VersionId: id });
  }
}

/**
 * @param {string} arn
 * @param {string} text
 */
async function update(arn, text) {
  const values = { PolicyArn: arn, PolicyDocument: text, SetAsDefault: "true" };
  await iam("CreatePolicyVersion", values).catch(async (error) => {
    if (!hasCode(error, "LimitExceeded")) throw error;
    await dropVersions(arn, MAX_VERSIONS - 1);
    await iam("CreatePolicyVersion", values);
  });
}

/**
 * @param {string} arn
 * @param {string} name
 */
function remove(arn, name) {
  return confirmLoss(
    `Delete the policy ${name}?`,
    "All its versions go with it.",
    "Delete",
    async () => {
      await dropVersions(arn, 1);
      await iam("DeletePolicy", { PolicyArn: arn });
      location.replace(route("policies"));
    },
  );
}

/**
 * @param {Element} member of ListEntitiesForPolicy
 * @returns {Holder}
 */
function holderOf(member) {
  const kind = /** @type {Holder["kind"]} */ (
    member.parentElement?.localName.slice("Policy".length, -1)
  );
  return { kind, name: childText(member, `${kind}Name`) };
}

/** @param {Holder[]} holders */
function drawHolders(holders) {
  const list = table(holders, ({ kind, name }) => `${kind} ${name}`, [
    { title: "Name", kind: "name", cell: holderLink },
    { title: "Kind", cell: ({ kind }) => kind.toLowerCase() },
  ]);
  const none = h("small", {}, "Nobody. Attach it on the page of a user, a group or a role.");
  return section("Attached to", holders.length > 0 ? list : none);
}

/** @type {Page} */
export function policyPage(root, query, signal) {
  const arn = query.get("arn") ?? "";
  return keepFresh(signal, async () => {
    const [policy] = children(await iam("GetPolicy", { PolicyArn: arn }, signal), "Policy");
    const name = childText(policy, "PolicyName");
    const id = childText(policy, "DefaultVersionId");
    const version = await iam("GetPolicyVersion", { PolicyArn: arn, VersionId: id }, signal);
    const text = documentIn(version, "PolicyVersion > Document");
    const holders = (await iamList("ListEntitiesForPolicy", { PolicyArn: arn }, signal)).map(
      holderOf,
    );

    const edit = () => editJson(name, text, (edited) => update(arn, edited));
    const buttons = !isBuiltIn(arn) && [
      may("iam:CreatePolicyVersion") && button("Edit the policy", edit, { icon: "edit" }),
      may("iam:DeletePolicy") &&
        holders.length === 0 &&
        button("Delete the policy", () => remove(arn, name), { icon: "trash" }),
    ];
    patch(
      root,
      backTo("policies", "Policies"),
      pageHeader(name, buttons),
      facts([
        ["ARN", h("code", {}, arn)],
        ["Version", id],
        ["Changed", !isBuiltIn(arn) && date(Date.parse(childText(policy, "UpdateDate")))],
      ]),
      jsonView(text),
      drawHolders(holders),
    );
  });
}
