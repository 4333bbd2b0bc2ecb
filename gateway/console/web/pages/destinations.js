// Everywhere that the cluster sends something: other sites, and the targets of events.

import { adminGet, adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, authorityField, confirmLoss, field, input } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { size } from "../ui/format.js";
import { live } from "../ui/live.js";
import { actions, table } from "../ui/rows.js";
import { announce } from "../ui/toast.js";
import { addButton, button, emptyCard, note, pageHeader, section } from "../ui/widgets.js";
import { linkTable } from "./links.js";
import { drawTargets } from "./targets.js";

function addRemote() {
  const name = input({ name: "name", required: true });
  const url = input({ name: "url", type: "url", required: true });
  const accessKey = input({ name: "access-key", required: true });
  const secret = input({
    name: "secret-key",
    type: "password",
    autocomplete: "new-password",
    required: true,
  });
  const region = input({ name: "region", placeholder: "us-east-1" });
  const authority = authorityField();
  const content = [
    h("div", { class: "pair" }, field("Name", name), field("Region", region)),
    field("URL", url),
    field("Access key", accessKey, "For another stripestore, an admin key."),
    field("Secret key", secret),
    authority.content,
  ];
  const submit = async () => {
    const key = { access_key: accessKey.value.trim(), secret_key: secret.value.trim() };
    const where = { url: url.value, region: region.value || undefined, ca: authority.value() };
    announce(
      `Added ${name.value}.`,
      await adminPost("remotes", { name: name.value, ...where, ...key }),
    );
  };
  return ask({ title: "New remote", content, verb: "Add", submit });
}

/** @param {Remote} remote */
function removeButton({ name }) {
  const submit = () => adminPost("remotes/remove", { name });
  const action = () =>
    confirmLoss(`Remove the remote ${name}?`, "Its key is forgotten.", "Remove", submit);
  return may("admin:RemoveRemote") && button("Remove", action, { about: `the remote ${name}` });
}

/** @param {Remote[]} remotes */
function drawRemotes(remotes) {
  const list = table(
    remotes,
    (remote) => remote.name,
    [
      {
        title: "Remote",
        kind: "name",
        cell: ({ name, url }) => [h("strong", {}, name), note(url)],
      },
      { title: "Access key", cell: (remote) => h("code", {}, remote.access_key) },
      { title: "Limit", cell: ({ bytes_per_s: rate }) => (rate ? `${size(rate)}/s` : "none") },
      actions(removeButton),
    ],
    "stacks",
  );
  return section(
    "Remotes",
    remotes.length > 0
      ? list
      : emptyCard("No remotes", "A remote is another S3 store, to replicate to."),
    may("admin:SetRemote") && addButton("New remote", addRemote),
  );
}

/** @type {Page} */
export function destinationsPage(root, _query, signal) {
  return live(signal, async () => {
    const [{ remotes }, links, targets] = await Promise.all([
      adminGet("remotes", { signal }),
      may("admin:ListReplication") && adminGet("replication", { signal }),
      may("admin:ListTargets") && adminGet("targets", { signal }),
    ]);
    patch(
      root,
      pageHeader("Destinations"),
      drawRemotes(remotes),
      links && links.replication.length > 0 && section("Replication", linkTable(links.replication)),
      targets && drawTargets(targets.targets),
    );
  });
}
