// A bucket's settings, which S3 keeps as one document each.

import { send } from "./http.js";
import { getXml, pathOf, sendDocument, unlessMissing } from "./s3.js";
import { children, xml } from "./xml.js";

const ROOTS = {
  lifecycle: "LifecycleConfiguration",
  notification: "NotificationConfiguration",
  "object-lock": "ObjectLockConfiguration",
  replication: "ReplicationConfiguration",
  versioning: "VersioningConfiguration",
  website: "WebsiteConfiguration",
};

/** @typedef {keyof typeof ROOTS} SettingName */

/**
 * @param {string} bucket
 * @param {SettingName} setting
 * @param {AbortSignal} [signal]
 */
export function readSetting(bucket, setting, signal) {
  return getXml(pathOf(bucket), { [setting]: "" }, signal).catch(unlessMissing);
}

/**
 * @param {string} bucket
 * @param {SettingName} setting
 * @param {XmlTree} content
 */
export function writeSetting(bucket, setting, content) {
  return sendDocument("PUT", pathOf(bucket), { [setting]: "" }, xml(ROOTS[setting], content));
}

/**
 * @param {string} bucket
 * @param {SettingName | "policy"} setting
 */
export function deleteSetting(bucket, setting) {
  return send("DELETE", pathOf(bucket), { query: { [setting]: "" } });
}

/**
 * Reads the document afresh, and keeps all of it, also what the console could not have written.
 * @param {string} bucket
 * @param {SettingName} setting
 * @param {XmlTree} added
 */
export async function addRule(bucket, setting, added) {
  const kept = children(await readSetting(bucket, setting), "*");
  await writeSetting(bucket, setting, { kept, ...added });
}

/**
 * @param {string} bucket
 * @param {SettingName} setting
 * @param {Element} rule as it was read earlier
 */
export async function removeRule(bucket, setting, rule) {
  const all = children(await readSetting(bucket, setting), "*");
  const kept = all.filter((each) => !each.isEqualNode(rule));
  if (kept.length === all.length) throw new Error("Someone has changed that rule meanwhile.");

  // Notifications have no DELETE, and the others cannot be empty.
  if (setting === "notification" || kept.some((each) => each.localName === rule.localName)) {
    await writeSetting(bucket, setting, { kept });
  } else {
    await deleteSetting(bucket, setting);
  }
}
