// The policies of a user, a group or a role: grants, other inline ones, and those that are attached.

import { describeGrant } from "../../api/grants.js";
import { documentIn, iam, iamList, naming } from "../../api/iam.js";
import { may } from "../../api/session.js";
import { childText } from "../../api/xml.js";
import { ask, confirmLoss, field, input, select } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { visible } from "../../ui/format.js";
import { editJson, jsonView } from "../../ui/json.js";
import { actions, table } from "../../ui/rows.js";
import { addButton, button, emptyCard, removeButton, route, section } from "../../ui/widgets.js";
import { askToGrant } from "./grant.js";
import { EXAMPLE_POLICY } from "./policies.js";

/** @typedef {{name: string, arn?: string, document?: string}} Holding attached if it has an ARN */

/**
 * @param {Holder} holder
 * @param {AbortSignal} [signal]
 */
export async function readHoldings(holder, signal) {
  const [attached, inline] = await Promise.all([
    iamList(`ListAttached${holder.kind}Policies`, naming(holder), signal),
    iamList(`List${holder.kind}Policies`, naming(holder), signal),
  ]);
  /** @type {Holding[]} */
  const holdings = attached.map((each) => {
    return { name: childText(each, "PolicyName"), arn: childText(each, "PolicyArn") };
  });
  for (const name of inline.map((each) => each.textContent ?? "")) {
    const result = await iam(
      `Get${holder.kind}Policy`,
      { ...naming(holder), PolicyName: name },
      signal,
    );
    holdings.push({ name, document: documentIn(result, "PolicyDocument") });
  }
  return holdings;
}

/**
 * @param {Holder} holder
 * @param {Holding} holding
 */
export function takeAway(holder, { name, arn }) {
  return arn
    ? iam(`Detach${holder.kind}Policy`, { ...naming(holder), PolicyArn: arn })
    : iam(`Delete${holder.kind}Policy`, { ...naming(holder), PolicyName: name });
}

/** @param {Holder} holder */
async function attach(holder) {
  const policies = await iamList("ListPolicies");
  const choice = select("policy", [
    ["", "Choose one"],
    ...policies.map(
      (each) =>
        /** @type {[string, string]} */ ([childText(each, "Arn"), childText(each, "PolicyName")]),
    ),
  ]);
  choice.required = true;
  return ask({
    title: `Attach a policy to ${holder.name}`,
    content: field("Policy", choice),
    verb: "Attach",
    submit: () => iam(`Attach${holder.kind}Policy`, { ...naming(holder), PolicyArn: choice.value }),
  });
}

/**
 * @param {Holder} holder
 * @param {Holding[]} all
 * @param {Holding} [old]
 */
function editInline(holder, all, old) {
  const name = input({ name: "name", value: old?.name, required: true, readonly: Boolean(old) });
  /** @param {string} text */
  const save = (text) => {
    if (
      !old &&
      all.some((each) => !each.arn && each.name.toLowerCase() === name.value.toLowerCase())
    ) {
      throw new Error(`${holder.name} has a policy of that name already.`);
    }
    const policy = { PolicyName: name.value, PolicyDocument: text };
    return iam(`Put${holder.kind}Policy`, { ...naming(holder), ...policy });
  };
  return editJson(
    `A policy of ${holder.name}`,
    old?.document ?? EXAMPLE_POLICY,
    save,
    field("Name", name),
  );
}

/**
 * @param {Holder} holder
 * @param {Holding[]} all
 * @param {Holding} holding
 */
function describe(holder, all, holding) {
  const { name, arn, document = "{}" } = holding;
  if (arn) return { name, how: "attached", link: h("a", { href: route("policy", { arn }) }, name) };
  const grant = describeGrant(name, document);
  if (grant) {
    const [bucket, ...folders] = grant.scope.split("/");
    const href = route("objects", { bucket, prefix: folders.join("/") });
    return {
      name: grant.scope,
      how: `grant: ${grant.level}`,
      link: h("a", { href }, visible(grant.scope)),
    };
  }
  const open = () =>
    may(`iam:Put${holder.kind}Policy`)
      ? editInline(holder, all, holding)
      : ask({ title: name, content: jsonView(document), isWide: true });
  return { name, how: "inline", link: button(name, open, { kind: "value" }) };
}

/**
 * @param {Holder} holder
 * @param {Holding[]} holdings
 */
export function drawHoldings(holder, holdings) {
  const rows = holdings.map((holding) => ({ holding, ...describe(holder, holdings, holding) }));
  /** @param {typeof rows[number]} row */
  const drawRemoval = ({ holding, name }) => {
    const title = `Take ${visible(name)} from ${holder.name}?`;
    const effect = "What it allows and what it denies both end at once.";
    const action = () => confirmLoss(title, effect, "Remove", () => takeAway(holder, holding));
    const right = `iam:${holding.arn ? "Detach" : "Delete"}${holder.kind}Policy`;
    return may(right) && removeButton("Remove", name, action);
  };
  const list = table(rows, ({ holding }) => holding.arn ?? holding.name, [
    { title: "Bucket or policy", kind: "name", cell: (row) => row.link },
    { title: "Kind", cell: (row) => row.how },
    actions(drawRemoval),
  ]);
  const mayPut = may(`iam:Put${holder.kind}Policy`);
  const buttons = [
    mayPut && addButton("Grant access", () => askToGrant({ holder })),
    may(`iam:Attach${holder.kind}Policy`) && button("Attach a policy", () => attach(holder)),
    mayPut && button("Write a policy", () => editInline(holder, holdings)),
  ];
  return section(
    "Rights",
    rows.length > 0 ? list : emptyCard("No grants or policies"),
    h("div", { class: "actions" }, buttons),
  );
}
