// Quality of service: who is recognised now, the rules, and how good the model is.

import { adminGet, adminPost } from "../api/admin.js";
import { canAdminister } from "../api/session.js";
import { ask, field, input, select } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { duration, number, sentence, size } from "../ui/format.js";
import { live } from "../ui/live.js";
import { announce } from "../ui/toast.js";
import { badge, button, empty, pageHeader, section, table } from "../ui/widgets.js";

/** @param {string | null | undefined} current */
function priorityChoice(current) {
  const choice = select("priority", [
    ["none", "None"],
    ["low", "Low"],
    ["normal", "Normal"],
    ["high", "High"],
  ]);
  choice.value = current ?? "none";
  return choice;
}

/**
 * @param {"key" | "application"} kind
 * @param {string} name
 * @param {QosRule[]} rules
 */
function priorityButton(kind, name, rules) {
  const change = () => {
    const rule = rules.find((each) => each.kind === kind && each.name === name);
    const choice = priorityChoice(rule?.priority);
    const hint = "A key's own priority wins over that of its application.";
    return ask({
      title: `Priority of ${name}`,
      content: field("Priority", choice, hint),
      verb: "Save",
      submit: () => adminPost(`qos/${kind}`, { [kind]: name, priority: choice.value }),
    });
  };
  return button("Set priority", change, { about: name });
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
function drawClients({ clients, rules, recordings }) {
  if (clients.length === 0) return h("div", { class: "card" }, empty("No recent clients"));
  /** @param {QosClient} client */
  const drawApplication = ({ key, application }) => {
    const run = recordings.find((each) => each.key === key && each.left_ms > 0);
    return run
      ? badge("info", `recording ${run.application}, ${duration(run.left_ms)} left`)
      : application;
  };
  /** @param {QosClient} client */
  const drawActions = ({ key }) =>
    canAdminister() && [
      priorityButton("key", key, rules),
      " ",
      button("Record", () => record(key), { about: key }),
    ];
  /** @param {QosClient} client */
  const drawName = ({ user, key, address }) => [
    h("strong", {}, user || "Anonymous"),
    h("small", { class: "note" }, `${key} at ${address}`),
  ];
  return table(
    clients,
    [
      { title: "Client", kind: "name", cell: drawName },
      { title: "Application", cell: drawApplication },
      { title: "Priority", cell: (client) => client.priority },
      { title: "Requests/s", kind: "number", cell: (client) => number(client.requests_per_s) },
      { title: "Actions", kind: "actions", cell: drawActions },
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
function drawModel({ model, rules }) {
  if (model.state !== "ready") {
    const title = model.state === "none" ? "No model is trained" : "The model is refused";
    const hint = model.problem ? sentence(model.problem) : "Record each application, then train.";
    return h("div", { class: "card" }, empty(title, hint));
  }
  /** @param {QosApplication} taught */
  const wrong = (taught) => heldOutShare(taught, (is) => is !== taught.name && is !== "unknown");
  /** @param {QosApplication} taught */
  const drawActions = ({ name }) => canAdminister() && priorityButton("application", name, rules);
  return table(
    model.applications,
    [
      { title: "Application", kind: "name", cell: (taught) => h("strong", {}, taught.name) },
      { title: "Windows", kind: "number", cell: (taught) => number(taught.windows) },
      {
        title: "Right when held out",
        kind: "number",
        cell: (taught) => heldOutShare(taught, (is) => is === taught.name),
      },
      { title: "Taken for another", kind: "number", cell: wrong },
      { title: "Actions", kind: "actions", cell: drawActions },
    ],
    "stacks",
  );
}

/** @param {QosRule} rule */
function describeLimits({ requests_per_s, bytes_per_s }) {
  const limits = [
    requests_per_s && `${number(requests_per_s)} requests/s`,
    bytes_per_s && `${size(bytes_per_s)}/s`,
  ];
  return limits.filter(Boolean).join(", ");
}

/** @param {QosRule[]} rules */
function drawRules(rules) {
  return table(
    rules,
    [
      { title: "Rule for", kind: "name", cell: (rule) => `${rule.kind} ${rule.name}` },
      { title: "Priority", cell: (rule) => rule.priority },
      { title: "Ceiling", cell: (rule) => rule.ceiling },
      { title: "Limits", cell: describeLimits },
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
      pageHeader("Quality of service", badge("info", `mode: ${qos.mode}`)),
      section("Clients of this gateway", drawClients(qos)),
      section("Applications", drawModel(qos), canAdminister() && button("Train", train)),
      qos.rules.length > 0 && section("Rules", drawRules(qos.rules)),
    );
  });
}
