// The lists of users, groups and roles, and the making of one.

import { ACCOUNT_ARN, iam, iamList } from "../../api/iam.js";
import { may } from "../../api/session.js";
import { childText } from "../../api/xml.js";
import { ask, checkbox, field, input, option } from "../../ui/dialog.js";
import { date } from "../../ui/format.js";
import { editJson, policyOf } from "../../ui/json.js";
import { table } from "../../ui/rows.js";
import { badge, button } from "../../ui/widgets.js";
import { holderLink, holderRoute, showRoster } from "./frame.js";
import { showNewKey } from "./keys.js";

const NAME_HINT = "Letters, digits and _+=,.@-";

async function createUser() {
  const name = input({ name: "name", required: true });
  const withKey = checkbox("with-key", may("iam:CreateAccessKey"));
  const content = [
    field("Name", name, `${NAME_HINT}. They have no rights until you grant some.`),
    may("iam:CreateAccessKey") && option("Give them an access key", withKey),
  ];
  const submit = () => iam("CreateUser", { UserName: name.value });
  if (!(await ask({ title: "New user", content, verb: "Create", submit }))) return null;
  if (withKey.checked) {
    const made = await iam("CreateAccessKey", { UserName: name.value });
    await showNewKey(
      name.value,
      childText(made, "* > AccessKeyId"),
      childText(made, "* > SecretAccessKey"),
    );
  }
  return name.value;
}

async function createGroup() {
  const name = input({ name: "name", required: true });
  const submit = () => iam("CreateGroup", { GroupName: name.value });
  const content = field("Name", name, NAME_HINT);
  return (await ask({ title: "New group", content, verb: "Create", submit })) ? name.value : null;
}

async function createRole() {
  const name = input({ name: "name", required: true });
  const principal = { AWS: `${ACCOUNT_ARN}:user/NAME` };
  const example = policyOf({ Effect: "Allow", Principal: principal, Action: "sts:AssumeRole" });
  /** @param {string} trust */
  const save = (trust) =>
    iam("CreateRole", { RoleName: name.value, AssumeRolePolicyDocument: trust });
  const before = field("Name", name, "The policy below says who may take the role.");
  return (await editJson("New role", example, save, before)) ? name.value : null;
}

const MAKERS = { User: createUser, Group: createGroup, Role: createRole };

/**
 * @param {Holder["kind"]} kind
 * @returns {Page}
 */
export function holdersPage(kind) {
  const noun = kind.toLowerCase();
  /** @param {Element} holder */
  const nameOf = (holder) => childText(holder, `${kind}Name`);
  /** @param {Element} holder */
  const drawName = (holder) => [
    holderLink({ kind, name: nameOf(holder) }),
    childText(holder, "Status") === "Inactive" && badge("warn", "disabled"),
  ];
  /** @param {Element[]} holders */
  const draw = (holders) =>
    table(holders, nameOf, [
      { title: kind, kind: "name", cell: drawName },
      { title: "Created", cell: (holder) => date(Date.parse(childText(holder, "CreateDate"))) },
    ]);
  const create = async () => {
    const name = await MAKERS[kind]();
    if (name) location.assign(holderRoute({ kind, name }));
  };
  return (root, query, signal) =>
    showRoster([root, query, signal], {
      tab: `${noun}s`,
      action:
        may(`iam:Create${kind}`) &&
        button(`New ${noun}`, create, { icon: "plus", kind: "primary" }),
      read: () => iamList(`List${kind}s`, {}, signal),
      wordsOf: nameOf,
      draw,
    });
}
