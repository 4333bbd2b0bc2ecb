// The block volumes in a bucket, and their snapshots.

import { listPage } from "../../api/s3.js";
import { readVolume } from "../../api/volumes.js";
import { ask } from "../../ui/dialog.js";
import { h } from "../../ui/dom.js";
import { date, sentence, size, visible } from "../../ui/format.js";
import { actions, table } from "../../ui/rows.js";
import { badge, button, copyable, emptyCard, note, section } from "../../ui/widgets.js";

const MAX_FOLDERS = 1000;
const READ_AT_ONCE = 4;
const VOLUME_NAME = /^[A-Za-z0-9][\w.-]*$/; // which also makes it one word for a shell
const HOW_TO_RUN =
  "Volumes are changed from a shell. Put your own values for the words in capitals.";

/** @typedef {import("../../api/volumes.js").Volume} Volume */

/**
 * @param {string} bucket
 * @param {AbortSignal} signal
 */
async function readVolumes(bucket, signal) {
  const place = { bucket, prefix: "", versions: false, limit: MAX_FOLDERS };
  const { entries, next } = await listPage(place, signal);
  const names = entries
    .flatMap(({ kind, key }) => (kind === "folder" ? key.slice(0, -1) : []))
    .filter((name) => VOLUME_NAME.test(name));
  const volumes = [];
  while (names.length > 0) {
    const some = names.splice(0, READ_AT_ONCE);
    volumes.push(...(await Promise.all(some.map((name) => readVolume(bucket, name, signal)))));
  }
  return { volumes: volumes.filter((volume) => volume !== null), hasMore: next !== undefined };
}

/**
 * @param {string} subject
 * @param {[purpose: string, command: string][]} commands
 */
function commandsButton(subject, commands) {
  const content = commands.map(([purpose, command]) =>
    h("div", { class: "field" }, h("span", {}, purpose), copyable(command, "command")),
  );
  const action = () =>
    ask({ title: subject, content: [h("p", {}, HOW_TO_RUN), content], isWide: true });
  return button("Commands", action, { about: subject });
}

/** @param {Volume} volume */
function drawState({ head, problem = "" }) {
  if (!head) return [badge("bad", "unreadable"), note(sentence(problem))];
  if (!head.isReady) return badge("warn", "not ready");
  if (!head.writer) return badge("idle", "not served");
  return [
    badge("info", "opened"),
    note(`by ${visible(head.writer.host)}, ${date(head.writer.since)}`),
  ];
}

/**
 * @param {string} bucket
 * @param {Volume[]} volumes
 */
function volumeTable(bucket, volumes) {
  /** @param {Volume} volume */
  const drawName = ({ name, head }) => [
    h("strong", {}, name),
    head?.parent && note(`A clone of ${visible(head.parent)}`),
  ];
  /** @param {string} volume */
  const commandsFor = (volume) =>
    commandsButton(volume, [
      ["Serve it", `storectl volume serve ${volume} --socket PATH`],
      ["Take a snapshot", `storectl volume snapshot ${volume} SNAPSHOT`],
      ["Grow it", `storectl volume resize ${volume} SIZE`],
      ["Delete it", `storectl volume delete ${volume}`],
    ]);
  return table(
    volumes,
    (volume) => volume.name,
    [
      { title: "Volume", kind: "name", cell: drawName },
      { title: "Size", kind: "number", cell: ({ head }) => head && size(head.size) },
      { title: "Written", kind: "number", cell: ({ head }) => head && size(head.written) },
      { title: "Stored", kind: "number", cell: ({ head }) => head && size(head.stored) },
      { title: "State", cell: drawState },
      actions(({ name }) => commandsFor(`${bucket}/${name}`)),
    ],
    "stacks",
  );
}

/**
 * @param {string} bucket
 * @param {Volume[]} volumes
 */
function drawSnapshots(bucket, volumes) {
  const rows = volumes.flatMap(({ name, head }) =>
    (head?.snapshots ?? []).map((snapshot) => ({
      ...snapshot,
      title: `${name}@${snapshot.name}`,
      clones: head?.clones.filter((clone) => clone.snapshot === snapshot.id) ?? [],
    })),
  );
  /** @param {string} snapshot */
  const commandsFor = (snapshot) =>
    commandsButton(snapshot, [
      ["Make a volume from it", `storectl volume clone ${snapshot} ${bucket}/NAME`],
      ["Delete it", `storectl volume delete ${snapshot}`],
    ]);
  const list = table(
    rows,
    (row) => row.title,
    [
      { title: "Snapshot", kind: "name", cell: (row) => visible(row.title) },
      { title: "Size", kind: "number", cell: (row) => size(row.size) },
      { title: "Taken", cell: (row) => date(row.created) },
      {
        title: "Clones",
        kind: "name",
        cell: (row) => visible(row.clones.map((each) => each.name).join(", ")),
      },
      actions((row) => VOLUME_NAME.test(row.name) && commandsFor(`${bucket}/${row.title}`)),
    ],
    "stacks",
  );
  return section("Snapshots", rows.length > 0 ? list : h("small", {}, "None."));
}

/** @param {Rights} rights */
function drawCreation({ name, bucket }) {
  return bucket?.versioning === "enabled"
    ? h("small", {}, "A volume needs a bucket that does not keep versions.")
    : [copyable(`storectl volume create ${name}/NAME SIZE`, "command"), note(HOW_TO_RUN)];
}

/**
 * @param {Rights} rights
 * @param {AbortSignal} signal
 */
export async function drawVolumes(rights, signal) {
  const { name: bucket } = rights;
  const { volumes, hasMore } = await readVolumes(bucket, signal);
  const hint = "A volume is a disk for a virtual machine or a database.";
  const list = volumes.length > 0 ? volumeTable(bucket, volumes) : emptyCard("No volumes", hint);
  const caveat = hasMore
    ? `Among the first ${MAX_FOLDERS} names`
    : volumes.length > 0 && "As of each one's last checkpoint";
  return [
    section("Volumes", list, h("small", {}, caveat)),
    volumes.length > 0 && drawSnapshots(bucket, volumes),
    rights.may("s3:PutObject") && section("Make one", drawCreation(rights)),
  ];
}
