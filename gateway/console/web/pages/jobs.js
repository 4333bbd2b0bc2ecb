// The background jobs: how far each has got, and starting one.

import { adminGet, adminPost } from "../api/admin.js";
import { now } from "../api/http.js";
import { may } from "../api/session.js";
import { ask } from "../ui/dialog.js";
import { h, patch } from "../ui/dom.js";
import { count, duration, number, sentence, size } from "../ui/format.js";
import { live } from "../ui/live.js";
import { explain, toast } from "../ui/toast.js";
import { badge, bar, button, pageHeader, route, section } from "../ui/widgets.js";

const FOLLOW_MS = 1000;

/**
 * One that `sends` counts no fragments or bytes.
 * @type {Record<string, {title: string, does: string, caution?: string, sends?: true} | undefined>}
 */
const JOBS = {
  repair: { title: "Repair", does: "Rebuilds missing fragments, the least safe stripes first." },
  scrub: {
    title: "Scrub",
    does: "Checks every fragment against its checksums, on the nodes.",
    caution: "It reads every disk from end to end, at up to scrub.rate.",
  },
  "deep-scrub": {
    title: "Deep scrub",
    does: "Checks parity too, which finds what checksums miss.",
    caution: "It reads all stored data over the network, at up to scrub.rate.",
  },
  compact: {
    title: "Compact",
    does: "Merges small stripes, converts layouts and frees deleted space.",
    caution: "It rewrites every stripe that would gain by it, with no limit on its rate.",
  },
  rebalance: { title: "Rebalance", does: "Evens out the disks, and empties those that drain." },
  collect: { title: "Collect", does: "Deletes the copies that nothing names any more." },
  events: { title: "Events", does: "Sends the buckets' events to their targets.", sends: true },
  replication: {
    title: "Replication",
    does: "Sends the buckets' changes to other sites.",
    sends: true,
  },
};

/** The jobs that this tab has asked for, and that have not ended. @type {Set<string>} */
const requested = new Set();

/** @param {string} name */
function titleOf(name) {
  return JOBS[name]?.title ?? name;
}

/**
 * A scrub that was asked for ends well only once repair has mended all that it found.
 * @param {string} name
 * @param {Omit<Run, "repairds">} run that has ended
 */
function describeRun(name, { state, message, scheduled, counts }) {
  const { fragments, damaged, read_bytes: read, written_bytes: written } = counts;
  const failure = state === "failed" ? ` It failed: ${message.replace(/\.?$/, ".")}` : "";
  if (JOBS[name]?.sends) return failure.trim() || "It ended without an error.";
  if (!name.endsWith("scrub")) {
    return `${count(fragments, "fragment")}, ${size(read)} read and ${size(written)} written.${failure}`;
  }
  const checked = `Checked ${count(fragments, "fragment")} (${size(read)})`;
  if (damaged === 0) return `${checked}, and found no damage.${failure}`;
  const fate = scheduled ? ", which it left to repair" : failure ? "" : ", all of which are mended";
  return `${checked}, and found ${number(damaged)} damaged${fate}.${failure}`;
}

/**
 * Says how a run ended, whichever page is showing by then.
 * @param {string} name
 * @param {string} ticket
 */
async function follow(name, ticket) {
  requested.add(name);
  try {
    for (;;) {
      const run = await adminGet("jobs", { query: { ticket } });
      if (run.state === "done")
        return toast(`${titleOf(name)} has finished. ${describeRun(name, run)}`);
      if (run.state === "failed") return toast(`${titleOf(name)} failed: ${run.message}`, "bad");
      if (run.repairds === 0) return toast(`${titleOf(name)} waits for a repaird.`, "warn");
      await new Promise((resolve) => setTimeout(resolve, FOLLOW_MS));
    }
  } catch (error) {
    toast(`${titleOf(name)} may still be running. ${explain(error)}`, "warn");
  } finally {
    requested.delete(name);
  }
}

/** @param {string} name */
async function start(name) {
  const submit = async () => {
    const { ticket } = await adminPost("jobs", { job: name });
    void follow(name, String(ticket));
  };
  const caution = JOBS[name]?.caution;
  if (!caution) return submit();
  const title = `Start a ${name === "compact" ? "compaction" : titleOf(name).toLowerCase()}?`;
  await ask({
    title,
    content: h("p", {}, `${caution} Clients are served meanwhile.`),
    verb: "Start",
    submit,
  });
}

/**
 * @param {string} name
 * @param {Job} job
 */
function progress(name, { done, total, left_ms: left }) {
  const share = total > 0 ? Math.min(1, done / total) : 0;
  const parts = [total > 0 ? `${Math.floor(100 * share)}%` : "Working"];
  if (left >= 0) parts.push(`${duration(left)} left`);
  return h(
    "div",
    { class: "fill" },
    bar(share, `Progress of ${name}`),
    h("small", {}, parts.join(", ")),
  );
}

/** @param {Status} status */
export function activeJobs(status) {
  const rows = Object.entries(status.jobs)
    .filter(([, job]) => job.active)
    .map(([name, job]) =>
      h("li", { "data-key": name }, h("strong", {}, titleOf(name)), progress(name, job)),
    );
  const content = rows.length ? rows : h("li", {}, h("small", {}, "None is running."));
  const link = h("a", { href: route("jobs") }, "All jobs");
  return section("Background jobs", h("ul", { class: "card active-jobs" }, content), link);
}

/**
 * @param {string} name
 * @param {Job} job
 */
function stateBadge(name, job) {
  if (job.active) return badge("info", "running");
  if (requested.has(name)) return badge("info", "requested");
  return job.hindrance ? badge("warn", "held up") : badge("idle", "idle");
}

/**
 * @param {string} name
 * @param {Job} job
 * @param {Run} [run] its last
 */
function drawJob(name, job, run) {
  const { fragments, read_bytes: read, written_bytes: written } = job.counts;
  const last =
    job.finished_at > 0
      ? `Finished ${duration(now() - job.finished_at)} ago`
      : "Starts by itself when due";
  const totals = `${count(fragments, "fragment")} · ${size(read)} read · ${size(written)} written`;
  return h(
    "div",
    { class: "card job", role: "group", "aria-label": titleOf(name) },
    h("header", {}, h("h2", {}, titleOf(name)), stateBadge(name, job)),
    h("p", {}, JOBS[name]?.does),
    h(
      "p",
      { class: run?.state === "failed" && "failure" },
      run && [h("strong", {}, "Last run: "), describeRun(name, run)],
    ),
    h("p", { class: "failure" }, job.hindrance !== "" && sentence(job.hindrance)),
    h("small", {}, JOBS[name]?.sends ? "Its backlog is under Destinations." : `In all: ${totals}`),
    h(
      "footer",
      {},
      job.active ? progress(name, job) : h("small", {}, last),
      may("admin:StartJob") && button("Run now", () => start(name), { about: titleOf(name) }),
    ),
  );
}

/** @type {Page} */
export function jobsPage(root, _query, signal) {
  return live(signal, async () => {
    const [{ jobs }, last] = await Promise.all([
      adminGet("status", { signal }),
      may("admin:GetJob") ? adminGet("runs", { signal }) : null,
    ]);
    const cards = Object.entries(jobs).map(([name, job]) => drawJob(name, job, last?.runs[name]));
    patch(root, pageHeader("Jobs"), h("div", { class: "jobs" }, cards));
  });
}
