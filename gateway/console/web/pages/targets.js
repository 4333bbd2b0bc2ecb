// The webhooks and brokers that events go to.

import { adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, authorityField, confirmLoss, field, input } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { count, duration, number, sentence } from "../ui/format.js";
import { actions, table } from "../ui/rows.js";
import { announce, toast } from "../ui/toast.js";
import { addButton, badge, button, emptyCard, note, section } from "../ui/widgets.js";

function addTarget() {
  const name = input({ name: "name", required: true });
  const url = input({ name: "url", required: true });
  const secret = input({ name: "secret", type: "password", autocomplete: "new-password" });
  const authority = authorityField();
  const content = [
    field("Name", name),
    field("URL", url, "https://, http://, nats://, amqp(s):// or kafka://"),
    field("Secret", secret, "If it has one: a webhook's signing secret, or a broker's password."),
    authority.content,
  ];
  const submit = async () => {
    const values = {
      url: url.value.trim(),
      secret: secret.value || undefined,
      ca: authority.value(),
    };
    announce(`Added ${name.value}.`, await adminPost("targets", { name: name.value, ...values }));
  };
  return ask({ title: "New target", content, verb: "Add", submit });
}

/** @param {Target} target */
export function drawTargetState({ backlog, lag_ms: lag, trouble, dropped }) {
  const wait = `${count(backlog, "change")} waiting, for ${duration(lag)}.`;
  return [
    trouble
      ? badge("bad", "failing")
      : badge(backlog ? "info" : "good", backlog ? "sending" : "current"),
    dropped > 0 && badge("warn", `${number(dropped)} dropped`),
    note([backlog > 0 && `${wait} `, trouble && sentence(trouble)]),
  ];
}

/** @param {Target} target */
function drawActions({ name }) {
  const test = async () => {
    await adminPost("targets/test", { name });
    toast(`${name} took the test event.`);
  };
  const effect = "This is refused while a bucket sends to it.";
  const remove = () =>
    confirmLoss(`Remove the target ${name}?`, effect, "Remove", () =>
      adminPost("targets/remove", { name }),
    );
  return [
    may("admin:TestTarget") && button("Test", test, { about: name }),
    may("admin:RemoveTarget") && button("Remove", remove, { about: `the target ${name}` }),
  ];
}

/** @param {Target[]} targets */
export function drawTargets(targets) {
  const list = table(
    targets,
    (target) => target.name,
    [
      {
        title: "Target",
        kind: "name",
        cell: ({ name, url }) => [h("strong", {}, name), note(url)],
      },
      { title: "Buckets", kind: "name", cell: (target) => target.buckets.join(", ") || "none" },
      { title: "State", kind: "name", cell: drawTargetState },
      { title: "Sent", kind: "number", cell: (target) => number(target.sent) },
      actions(drawActions),
    ],
    "stacks",
  );
  return section(
    "Targets of events",
    targets.length > 0
      ? list
      : emptyCard("No targets", "A target is a webhook or a message broker."),
    may("admin:SetTarget") && addButton("New target", addTarget),
  );
}
