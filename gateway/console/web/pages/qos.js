// Quality of service: who is recognised now, the rules, and how good the model is.

import { adminGet, adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, field, input } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { duration, number, sentence } from "../ui/format.js";
import { live } from "../ui/live.js";
import { actions, table } from "../ui/rows.js";
import { announce } from "../ui/toast.js";
import { badge, button, emptyCard, note, pageHeader, section } from "../ui/widgets.js";
import { changeRule, drawRules } from "./qos_rules.js";

/**
 * @param {"key" | "application"} kind
 * @param {string} name
 */
function priorityButton(kind, name) {
  return button("Set priority", () => changeRule(kind, name), { about: name });
}

/** @param {string} key */
function record(key) {
  const name = input({ name: "application", required: true });
  return ask({
    title: `Record ${key}`,
    content: field("Application", name, "For a minute, all that uses this key counts as it."),
    verb: "Record",
    submit: () => adminPost("qos/record", { application: name.value, key }),
  });
}

async function train() {
  announce("The gateways use the new model.", await adminPost("qos/train", {}));
}

/** @param {Qos} qos */
function drawClients({ clients, recordings }) {
  if (clients.length === 0) return emptyCard("No recent clients");
  /** @param {QosClient} client */
  const drawApplication = ({ key, application }) => {
    const run = recordings.find((each) => each.key === key && each.left_ms > 0);
    return run
      ? badge("info", `recording ${run.application}, ${duration(run.left_ms)} left`)
      : application;
  };
  /** @param {QosClient} client */
  const drawActions = ({ key }) =>
    key &&
    may("admin:SetQos") && [
      priorityButton("key", key),
      button("Record", () => record(key), { about: key }),
    ];
  /** @param {QosClient} client */
  const drawName = ({ user, key, address }) => [
    h("strong", {}, user || "Anonymous"),
    note(`${key} at ${address}`),
  ];
  return table(
    clients,
    ({ key, address }) => `${key} ${address}`,
    [
      { title: "Client", kind: "name", cell: drawName },
      { title: "Application", cell: drawApplication },
      { title: "Priority", cell: (client) => client.priority },
      { title: "Requests/s", kind: "number", cell: (client) => number(client.requests_per_s) },
      actions(drawActions),
    ],
    "stacks",
  );
}

/**
 * @param {QosApplication} application
 * @param {(answer: string) => boolean} counts
 */
function heldOutShare({ held_out, windows }, counts) {
  if (!held_out) return "needs a second run";
  const chosen = Object.entries(held_out).filter(([answer]) => counts(answer));
  return `${((100 * chosen.reduce((sum, [, times]) => sum + times, 0)) / windows).toFixed(1)}%`;
}

/** @param {Qos} qos */
function drawModel({ model }) {
  if (model.state !== "ready") {
    const title = model.state === "none" ? "No model is trained" : "The model is refused";
    const hint = model.problem ? sentence(model.problem) : "Record each application, then train.";
    return emptyCard(title, hint);
  }
  /** @param {QosApplication} taught */
  const wrong = (taught) => heldOutShare(taught, (is) => is !== taught.name && is !== "unknown");
  /** @param {QosApplication} taught */
  const drawActions = ({ name }) => may("admin:SetQos") && priorityButton("application", name);
  return table(
    model.applications,
    (taught) => taught.name,
    [
      { title: "Application", kind: "name", cell: (taught) => h("strong", {}, taught.name) },
      { title: "Windows", kind: "number", cell: (taught) => number(taught.windows) },
      {
        title: "Right when held out",
        kind: "number",
        cell: (taught) => heldOutShare(taught, (is) => is === taught.name),
      },
      { title: "Taken for another", kind: "number", cell: wrong },
      actions(drawActions),
    ],
    "stacks",
  );
}

/** @type {Page} */
export function qosPage(root, _query, signal) {
  return live(signal, async () => {
    const qos = await adminGet("qos", { signal });
    patch(
      root,
      pageHeader("Priorities", badge("info", `mode: ${qos.mode}`)),
      drawRules(qos.rules),
      section("Applications", drawModel(qos), may("admin:SetQos") && button("Train", train)),
      // Last, since its length changes by itself.
      section("Clients of this gateway", drawClients(qos)),
    );
  });
}
