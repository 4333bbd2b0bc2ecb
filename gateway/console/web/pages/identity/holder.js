// One user, group or role.

import { adminGet, adminPost } from "../../api/admin.js";
import { documentIn, iam, iamList, naming } from "../../api/iam.js";
import { may } from "../../api/session.js";
import { children, childText } from "../../api/xml.js";
import { ask, confirmLoss, field, input } from "../../ui/dialog.js";
import { h, patch } from "../../ui/dom.js";
import { count, date, duration, size } from "../../ui/format.js";
import { editJson, jsonView } from "../../ui/json.js";
import { keepFresh } from "../../ui/live.js";
import { actions, table } from "../../ui/rows.js";
import {
  addButton,
  button,
  editable,
  facts,
  linkButton,
  pageHeader,
  removeButton,
  route,
  section,
} from "../../ui/widgets.js";
import { drawQuota } from "../bucket/forms.js";
import { backTo, holderLink } from "./frame.js";
import { drawHoldings, readHoldings, takeAway } from "./holdings.js";
import { createKey, keyTable } from "./keys.js";

/**
 * A user's groups, or a group's members.
 * @param {Holder} holder
 * @param {AbortSignal} [signal]
 * @returns {Promise<Holder[]>}
 */
async function readPartners(holder, signal) {
  if (holder.kind === "Role") return [];
  const kind = holder.kind === "User" ? "Group" : "User";
  const found = await iamList(
    kind === "Group" ? "ListGroupsForUser" : "GetGroup",
    naming(holder),
    signal,
  );
  return found.map((each) => ({ kind, name: childText(each, `${kind}Name`) }));
}

/**
 * @param {Holder} holder a user or a group
 * @param {Holder[]} partners
 */
function drawPartners(holder, partners) {
  const [kind, title, adding] =
    holder.kind === "User"
      ? /** @type {const} */ (["Group", "Groups", "Add to a group"])
      : /** @type {const} */ (["User", "Members", "Add a member"]);
  const add = () => {
    const name = input({ name: "name", required: true });
    const submit = () =>
      iam("AddUserToGroup", { ...naming(holder), ...naming({ kind, name: name.value }) });
    return ask({ title: adding, content: field(kind, name), verb: "Add", submit });
  };
  /** @param {Holder} partner */
  const drawRemoval = (partner) => {
    const pair = { ...naming(holder), ...naming(partner) };
    const question = `Remove ${pair.UserName} from ${pair.GroupName}?`;
    const submit = () => iam("RemoveUserFromGroup", pair);
    const action = () =>
      confirmLoss(question, "Its policies stop applying to them.", "Remove", submit);
    return may("iam:RemoveUserFromGroup") && removeButton("Remove", partner.name, action);
  };
  const list = table(partners, (partner) => partner.name, [
    { title: kind, kind: "name", cell: holderLink },
    actions(drawRemoval),
  ]);
  return section(
    title,
    partners.length > 0 ? list : h("small", {}, "None."),
    may("iam:AddUserToGroup") && addButton(adding, add),
  );
}

/**
 * @param {string} user
 * @param {AbortSignal} signal
 */
async function drawKeys(user, signal) {
  const keys = (await adminGet("keys", { signal })).keys.filter((key) => key.user === user);
  return section(
    "Keys",
    keys.length > 0 ? keyTable(keys) : h("small", {}, "None."),
    may("admin:CreateKey") && addButton("New key", () => createKey(user)),
  );
}

/**
 * @param {string} role
 * @param {string} trust
 */
function drawTrust(role, trust) {
  /** @param {string} text */
  const save = (text) => iam("UpdateAssumeRolePolicy", { RoleName: role, PolicyDocument: text });
  const edit = () => editJson(`Who may take ${role}`, trust, save);
  const control =
    may("iam:UpdateAssumeRolePolicy") && button("Edit the trust policy", edit, { icon: "edit" });
  return section("Who may take it", jsonView(trust), control);
}

/**
 * @param {Holder} holder
 * @param {boolean} isActive
 */
function drawStatus(holder, isActive) {
  const action = `Set${holder.kind}Status`;
  const verb = isActive ? "Disable" : "Enable";
  const change = () =>
    ask({
      title: `${verb} ${holder.name}?`,
      content: h(
        "p",
        {},
        `Their keys and sessions ${isActive ? "stop working" : "work again"} at once.`,
      ),
      verb,
      isDangerous: isActive,
      submit: () => iam(action, { ...naming(holder), Status: isActive ? "Inactive" : "Active" }),
    });
  return editable(
    isActive ? "active" : "disabled",
    `the state of ${holder.name}`,
    may(`iam:${action}`) && change,
  );
}

/**
 * @param {Holder} holder
 * @param {Element | undefined} entity
 * @param {UserUsage | undefined} usage
 */
function drawFacts(holder, entity, usage) {
  const status = childText(entity, "Status");
  const longest = Number(childText(entity, "MaxSessionDuration"));
  /** @type {import("../bucket/forms.js").QuotaSetter} */
  const setQuota = (limits) => adminPost("usage/quota", { user: holder.name, ...limits });
  return facts([
    ["ARN", h("code", {}, childText(entity, "Arn"))],
    ["Created", date(Date.parse(childText(entity, "CreateDate")))],
    ["State", status && drawStatus(holder, status === "Active")],
    ["Longest session", longest > 0 && duration(longest * 1000)],
    ["Owns", usage && `${count(usage.buckets, "bucket")} with ${size(usage.bytes)}`],
    ["Quota", usage && drawQuota(holder.name, usage, may("admin:SetUserQuota") && setQuota)],
  ]);
}

/**
 * IAM deletes only what has nothing left.
 * @param {Holder} holder
 */
async function dismantle(holder) {
  if (holder.kind === "User" && may("admin:ListUsage")) {
    const [{ buckets }] = (await adminGet("usage", { query: { user: holder.name } })).usage;
    if (buckets > 0) throw new Error(`${holder.name} still owns ${count(buckets, "bucket")}.`);
  }
  for (const key of holder.kind === "User" ? await iamList("ListAccessKeys", naming(holder)) : []) {
    await iam("DeleteAccessKey", { ...naming(holder), AccessKeyId: childText(key, "AccessKeyId") });
  }
  for (const partner of await readPartners(holder)) {
    await iam("RemoveUserFromGroup", { ...naming(holder), ...naming(partner) });
  }
  for (const holding of await readHoldings(holder)) await takeAway(holder, holding);
  await iam(`Delete${holder.kind}`, naming(holder));
}

/** @param {Holder} holder */
function drawButtons(holder) {
  const { kind, name } = holder;
  const noun = kind.toLowerCase();
  const erase = () => {
    const effect = `${kind === "User" ? "Their keys, memberships, grants" : "Its grants"} and inline policies go too.`;
    return confirmLoss(`Delete the ${noun} ${name}?`, effect, "Delete", async () => {
      await dismantle(holder);
      location.replace(route(`${noun}s`));
    });
  };
  const principal = kind === "Role" ? `role/${name}` : name;
  return [
    kind !== "Group" &&
      may("admin:GetAccess") &&
      linkButton("Check access", route("access", { principal }), "good"),
    may(`iam:Delete${kind}`) && button(`Delete the ${noun}`, erase, { icon: "trash" }),
  ];
}

/**
 * @param {Holder["kind"]} kind
 * @returns {Page}
 */
export function holderPage(kind) {
  return (root, query, signal) =>
    keepFresh(signal, async () => {
      const holder = { kind, name: query.get("name") ?? "" };
      const [entity] = children(await iam(`Get${kind}`, naming(holder), signal), kind);
      const user = kind === "User" && childText(entity, "UserName");
      const [holdings, partners, keys, usage] = await Promise.all([
        readHoldings(holder, signal),
        readPartners(holder, signal),
        user && may("admin:ListKeys") && drawKeys(user, signal),
        user && may("admin:ListUsage") ? adminGet("usage", { query: { user }, signal }) : null,
      ]);
      patch(
        root,
        backTo(`${kind.toLowerCase()}s`, `${kind}s`),
        pageHeader(holder.name, drawButtons(holder)),
        drawFacts(holder, entity, usage?.usage[0]),
        drawHoldings(holder, holdings),
        kind === "Role"
          ? drawTrust(holder.name, documentIn(entity, "AssumeRolePolicyDocument"))
          : drawPartners(holder, partners),
        keys,
      );
    });
}
