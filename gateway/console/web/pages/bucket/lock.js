// Object lock, and the retention that new versions get.

import { readSetting, writeSetting } from "../../api/bucket_settings.js";
import { children, childText } from "../../api/xml.js";
import { ask, field, input, select } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { count } from "../../ui/format.js";
import { button, emptyCard, facts, section } from "../../ui/widgets.js";

/** @type {[string, string][]} */
const MODES = [
  ["", "None"],
  ["GOVERNANCE", "Governance: a special right lifts it"],
  ["COMPLIANCE", "Compliance: nobody can lift it"],
];

/** @type {[string, string][]} */
const UNITS = [
  ["Days", "Days"],
  ["Years", "Years"],
];

/**
 * @param {string} bucket
 * @param {Element | null} lock
 */
function change(bucket, lock) {
  const [old] = children(lock, "Rule > DefaultRetention");
  const [oldPeriod] = children(old, ":is(Days, Years)");
  const mode = select("mode", MODES, childText(old, "Mode"));
  const period = input({
    name: "period",
    type: "number",
    min: 1,
    value: oldPeriod?.textContent ?? "",
  });
  const unit = select("unit", UNITS, oldPeriod?.localName);
  const content = [
    !lock && h("p", {}, "The lock cannot be turned off again, and versioning stays on with it."),
    field(
      "Retention of new versions",
      mode,
      "Until it ends, they cannot be deleted, nor can the bucket.",
    ),
    h("div", { class: "pair" }, field("For", period), field("Unit", unit)),
  ];
  const submit = () => {
    if (mode.value && !period.value) throw new Error("Say for how long.");
    const retention = { DefaultRetention: { Mode: mode.value, [unit.value]: period.value } };
    const setting = { ObjectLockEnabled: "Enabled", Rule: mode.value ? retention : undefined };
    return writeSetting(bucket, "object-lock", setting);
  };
  const verb = lock ? "Save" : "Turn on";
  return ask({ title: `Object lock of ${bucket}`, content, verb, isDangerous: !lock, submit });
}

/** @param {Element} lock */
function drawFacts(lock) {
  const [retention] = children(lock, "Rule > DefaultRetention");
  const years = Number(childText(retention, "Years"));
  const period = years ? count(years, "year") : count(Number(childText(retention, "Days")), "day");
  return facts([
    ["Lock", "on"],
    ["New versions are retained", retention ? `for ${period}` : "only if their writer asks"],
    ["Mode", childText(retention, "Mode").toLowerCase()],
  ]);
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawLock({ name, may, bucket }, signal) {
  const lock = await readSetting(name, "object-lock", signal);
  const lacksVersions = bucket !== undefined && bucket.versioning !== "enabled";
  const hint = `A lock keeps versions from being deleted.${lacksVersions ? " Enable versioning first." : ""}`;
  return section(
    "Object lock",
    lock ? drawFacts(lock) : emptyCard("The lock is off", hint),
    may("s3:PutBucketObjectLockConfiguration") &&
      !lacksVersions &&
      button(lock ? "Change the retention" : "Turn the lock on", () => change(name, lock)),
  );
}
