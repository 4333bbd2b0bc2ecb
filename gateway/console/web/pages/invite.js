// Invites one more host into a cluster of servers.

import { adminPost } from "../api/admin.js";
import { ask, field, input, select } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { date } from "../ui/format.js";
import { command, copyable } from "../ui/widgets.js";

/** @type {[string, string][]} */
const LIVES = [
  ["1h", "An hour"],
  ["1d", "A day"],
  ["7d", "A week"],
];

export async function inviteNode() {
  const zone = input({ name: "zone", required: true, pattern: "[\\w.][\\w.\\-]*" });
  const life = select("life", LIVES);
  const content = [
    field("Its zone", zone, "A new or an old one: letters, digits and ._-"),
    field("The token works once, within", life),
    h(
      "small",
      {},
      "For a host with a gateway too, run this on the first server: ",
      command("storectl node invite --gateway"),
    ),
  ];
  /** @type {Record<string, unknown>} */
  let made = {};
  const submit = async () => {
    made = await adminPost("nodes/invite", { expires: life.value });
  };
  if (!(await ask({ title: "Invite a node", content, verb: "Invite", submit }))) return;

  const join = `storectl server DIR DISK --zone ${zone.value} --join ${made.token}`;
  await ask({
    title: "Run this on the new host",
    content: [
      copyable(join, "command"),
      h(
        "p",
        {},
        "DIR is a directory for its own files. In place of DISK, name an empty directory on each disk.",
      ),
      h(
        "p",
        {},
        `Keep the token secret. It is not shown again, and ends on ${date(Number(made.expires_at))}.`,
      ),
    ],
    isWide: true,
  });
}
