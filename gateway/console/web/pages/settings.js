// The settings that can change while the cluster runs.

import { adminGet, adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, field, input } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { keepFresh } from "../ui/live.js";
import { actions, table } from "../ui/rows.js";
import { announce } from "../ui/toast.js";
import { badge, button, editable, note, pageHeader } from "../ui/widgets.js";

/** @param {Setting} setting */
function helpOf({ help }) {
  return help.replaceAll("`", "");
}

/** @param {Setting} setting */
function change(setting) {
  const { name } = setting;
  const value = input({ name: "value", value: setting.value, required: true });
  const submit = async () => {
    announce(
      `Set ${name} in the whole cluster.`,
      await adminPost("config", { name, value: value.value }),
    );
  };
  return ask({
    title: name,
    content: field("Value", value, helpOf(setting)),
    verb: "Save",
    submit,
  });
}

/** @param {Setting} setting */
function reset({ name }) {
  return ask({
    title: `Reset ${name}?`,
    content: h("p", {}, "Each daemon goes back to the value in its config file."),
    verb: "Reset",
    submit: () => adminPost("config/unset", { name }),
  });
}

/** @param {Setting[]} settings */
function drawSettings(settings) {
  const maySet = may("admin:SetConfig");
  /** @param {Setting} setting */
  const drawName = (setting) => [
    h("strong", {}, setting.name),
    setting.source === "catalog" && badge("info", "changed"),
    note(helpOf(setting)),
  ];
  /** @param {Setting} setting */
  const drawReset = (setting) =>
    maySet &&
    setting.source === "catalog" &&
    button("Reset", () => reset(setting), { about: setting.name });
  return table(settings, (setting) => setting.name, [
    { title: "Setting", kind: "name", cell: drawName },
    {
      title: "Value",
      cell: (each) => editable(each.value, each.name, maySet && (() => change(each))),
    },
    actions(drawReset),
  ]);
}

/** @type {Page} */
export function settingsPage(root, _query, signal) {
  return keepFresh(signal, async () => {
    const { config } = await adminGet("config", { signal });
    patch(root, pageHeader("Settings"), drawSettings(config));
  });
}
