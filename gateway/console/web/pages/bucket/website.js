// A bucket as a website.

import { deleteSetting, readSetting, writeSetting } from "../../api/bucket_settings.js";
import { hasStatus, send } from "../../api/http.js";
import { pathOf } from "../../api/s3.js";
import { children, childText } from "../../api/xml.js";
import { ask, confirmLoss, field, input } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { count, visible } from "../../ui/format.js";
import { button, emptyCard, facts, section, warning } from "../../ui/widgets.js";

/**
 * @param {string} bucket
 * @param {Element | null} site
 */
function change(bucket, site) {
  const index = input({
    name: "index",
    value: childText(site, "* > Suffix") || "index.html",
    required: true,
  });
  const missing = input({
    name: "error",
    value: childText(site, "ErrorDocument > Key"),
    placeholder: "A plain one",
  });
  const content = [
    childText(site, "RedirectAllRequestsTo") &&
      warning("this ends the redirect of all its visitors"),
    field("Index page", index, "What a visitor gets for a folder."),
    field("Error page", missing, "The key of an object, such as 404.html."),
  ];
  const submit = async () =>
    writeSetting(bucket, "website", {
      IndexDocument: { Suffix: index.value },
      ErrorDocument: missing.value ? { Key: missing.value } : undefined,
      RoutingRules: children(await readSetting(bucket, "website"), "RoutingRules"),
    });
  return ask({ title: `Website of ${bucket}`, content, verb: "Save", submit });
}

/** @param {string} bucket */
function turnOff(bucket) {
  const effect = "Its objects stay, and so does its policy, which may still let anyone read them.";
  const submit = () => deleteSetting(bucket, "website");
  return confirmLoss(`Turn off the website of ${bucket}?`, effect, "Turn off", submit);
}

/**
 * @param {string} bucket
 * @param {Caller["website"]} website
 */
function drawAddresses(bucket, { domains, has_port: hasPort } = { domains: [], has_port: false }) {
  const port = location.port && `:${location.port}`;
  const urls = domains.map((domain) => `${location.protocol}//${bucket}.${domain}${port}/`);
  if (urls.length === 0 && !hasPort) {
    return warning(
      "this gateway serves no websites. It needs a gateway.website_domain or a gateway.website_listen",
    );
  }
  return facts([
    [
      "Address",
      urls.length > 0 && urls.map((href) => h("div", {}, h("a", { href, target: "_blank" }, href))),
    ],
    ["On the websites' port", hasPort && `for the host ${bucket}`],
  ]);
}

/**
 * @param {Rights} rights
 * @param {Element} site
 * @param {AbortSignal} signal
 */
async function drawSite({ name: bucket, website }, site, signal) {
  const index = childText(site, "IndexDocument > Suffix");
  const rules = children(site, "RoutingRules > RoutingRule").length;
  const visit =
    index &&
    (await send("HEAD", pathOf(bucket, index), { signer: null, signal }).catch((error) => error));
  const refusal = `visitors cannot read ${visible(index)}. It must exist, and the bucket's policy must allow everyone s3:GetObject`;
  return h(
    "div",
    { class: "stack" },
    (hasStatus(visit, 403) || hasStatus(visit, 404)) && warning(refusal),
    facts([
      ["Index page", visible(index)],
      ["Error page", visible(childText(site, "ErrorDocument > Key"))],
      ["Sends everyone to", childText(site, "RedirectAllRequestsTo > HostName")],
      ["Redirects", rules > 0 && count(rules, "rule")],
    ]),
    drawAddresses(bucket, website),
  );
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawWebsite(rights, signal) {
  const { name, may } = rights;
  const site = await readSetting(name, "website", signal);
  const buttons = [
    site && may("s3:DeleteBucketWebsite") && button("Turn the website off", () => turnOff(name)),
    may("s3:PutBucketWebsite") &&
      button(site ? "Change the website" : "Turn the website on", () => change(name, site)),
  ];
  return section(
    "Website",
    site ? await drawSite(rights, site, signal) : emptyCard("This bucket is no website"),
    h("div", { class: "actions" }, buttons),
  );
}
