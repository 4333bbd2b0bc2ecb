// The links along which buckets are replicated, with their lag.

import { adminPost } from "../api/admin.js";
import { may } from "../api/session.js";
import { ask, checkbox, confirmLoss, option } from "../ui/dialog.js";
import { h } from "../ui/dom.js";
import { count, duration, number, sentence } from "../ui/format.js";
import { actions, table } from "../ui/rows.js";
import { badge, button, note, route } from "../ui/widgets.js";

/** @type {Record<string, Tone | undefined>} */
const TONES = { current: "good", failing: "bad", incomplete: "warn", disabled: "idle" };

/** @param {Link} link */
function destinationOf({ remote, remote_bucket: there }) {
  return `${remote}/${there}`;
}

/**
 * @param {string} path
 * @param {Link} link
 * @param {string} [kind] of pass
 */
function post(path, { bucket, remote, remote_bucket }, kind) {
  return adminPost(`replication/${path}`, { bucket, remote, remote_bucket, kind });
}

/** @param {Link} link */
function verify(link) {
  const mends = checkbox("mend");
  return ask({
    title: `Verify ${destinationOf(link)}?`,
    content: [
      h("p", {}, "It asks the other site about every version."),
      option("Send what is missing", mends),
    ],
    verb: "Verify",
    submit: () => post("pass", link, mends.checked ? "mend" : "verify"),
  });
}

/** @param {Link} link */
function drawActions(link) {
  const about = `${link.bucket} to ${destinationOf(link)}`;
  const effect = "What is there stays. Changes that still wait are not sent.";
  const stop = () =>
    confirmLoss(`Stop replicating ${about}?`, effect, "Stop", () => post("remove", link));
  return (
    may("admin:SetReplication") && [
      button("Verify", () => verify(link), { about }),
      button("Stop", stop, { about }),
    ]
  );
}

/** @param {Link} link */
function drawState({ state, trouble, pass }) {
  const compared = pass.kind !== "copy" && !pass.running && pass.ended_at > 0;
  const found = `Compared ${count(pass.keys, "key")}: ${number(pass.differing)} differed, ${number(pass.mended)} mended.`;
  const cause = trouble || (state === "incomplete" ? pass.finding : "");
  return [badge(TONES[state] ?? "info", state), note(cause ? sentence(cause) : compared && found)];
}

/** @param {Link[]} links */
export function linkTable(links) {
  /** @param {Link} link */
  const drawBucket = ({ bucket }) =>
    h("a", { href: route("bucket", { bucket, tab: "replication" }) }, bucket);
  return table(
    links,
    (link) => `${link.bucket} ${destinationOf(link)}`,
    [
      { title: "Bucket", cell: drawBucket },
      { title: "To", cell: destinationOf },
      { title: "State", kind: "name", cell: drawState },
      { title: "Waiting", kind: "number", cell: (link) => number(link.backlog) },
      {
        title: "Lag",
        kind: "number",
        cell: (link) => (link.backlog > 0 ? duration(link.lag_ms) : "none"),
      },
      actions(drawActions),
    ],
    "stacks",
  );
}
