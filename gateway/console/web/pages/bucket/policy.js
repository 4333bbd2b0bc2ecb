// A bucket's policy, and grants on it.

import { deleteSetting } from "../../api/bucket_settings.js";
import { send } from "../../api/http.js";
import { ACCOUNT_ARN } from "../../api/iam.js";
import { getXml, pathOf, sendDocument, unlessMissing } from "../../api/s3.js";
import { may } from "../../api/session.js";
import { childText } from "../../api/xml.js";
import { confirmLoss } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { editJson, jsonView, policyOf } from "../../ui/json.js";
import { button, emptyCard, section, warning } from "../../ui/widgets.js";
import { askToGrant } from "../identity/grant.js";

/**
 * @param {string} bucket
 * @param {string | undefined} old
 */
function edit(bucket, old) {
  const example = policyOf({
    Effect: "Allow",
    Principal: { AWS: `${ACCOUNT_ARN}:user/NAME` },
    Action: ["s3:GetObject", "s3:ListBucket"],
    Resource: [`arn:aws:s3:::${bucket}`, `arn:aws:s3:::${bucket}/*`],
  });
  /** @param {string} text */
  const save = (text) => sendDocument("PUT", pathOf(bucket), { policy: "" }, text);
  return editJson(`Policy of ${bucket}`, old ?? example, save);
}

/** @param {string} bucket */
function remove(bucket) {
  const effect = "What it allows and what it denies both end at once.";
  const submit = () => deleteSetting(bucket, "policy");
  return confirmLoss(`Remove the policy of ${bucket}?`, effect, "Remove", submit);
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawPolicy({ name, may: mayHere }, signal) {
  const path = pathOf(name);
  const reply = await send("GET", path, { query: { policy: "" }, signal }).catch(unlessMissing);
  const text = reply?.responseText;
  const status =
    text && mayHere("s3:GetBucketPolicyStatus")
      ? await getXml(path, { policyStatus: "" }, signal)
      : null;
  const buttons = [
    may("iam:PutUserPolicy") && button("Grant access", () => askToGrant({ bucket: name })),
    text && mayHere("s3:DeleteBucketPolicy") && button("Remove the policy", () => remove(name)),
    mayHere("s3:PutBucketPolicy") &&
      button(text ? "Edit the policy" : "Write a policy", () => edit(name, text), { icon: "edit" }),
  ];
  const hint =
    "Its owner and the admins can use it, and so can those with a grant or a policy of their own.";
  return [
    childText(status, "IsPublic").toLowerCase() === "true" &&
      warning("this bucket is public: its policy allows something to anyone, without a key"),
    section(
      "Bucket policy",
      text ? jsonView(text) : emptyCard("This bucket has no policy", hint),
      h("div", { class: "actions" }, buttons),
    ),
  ];
}
