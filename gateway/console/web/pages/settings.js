// The settings that can change while the cluster runs.

import { adminGet, adminPost } from "../api/admin.js";
import { canAdminister } from "../api/session.js";
import { ask, field, input } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { announce } from "../ui/toast.js";
import { badge, button, pageHeader, table } from "../ui/widgets.js";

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

/** @type {Page} */
export async function settingsPage(root, _query, signal) {
  /** @param {Setting} setting */
  const drawName = (setting) => [
    h("strong", {}, setting.name),
    setting.source === "catalog" && badge("info", "changed"),
    h("small", { class: "note" }, helpOf(setting)),
  ];
  /** @param {Setting} setting */
  const drawValue = (setting) => {
    const action = async () => (await change(setting)) && refresh();
    const about = `(change ${setting.name})`;
    return canAdminister()
      ? button(setting.value, action, { kind: "value", about })
      : setting.value;
  };
  /** @param {Setting} setting */
  const drawReset = (setting) => {
    const action = async () => (await reset(setting)) && refresh();
    return (
      canAdminister() &&
      setting.source === "catalog" &&
      button("Reset", action, { about: setting.name })
    );
  };
  const refresh = async () => {
    const { config } = await adminGet("config", { signal });
    const list = table(config, [
      { title: "Setting", kind: "name", cell: drawName },
      { title: "Value", cell: drawValue },
      { title: "Actions", kind: "actions", cell: drawReset },
    ]);
    patch(root, pageHeader("Settings"), list);
  };
  await refresh();
}
