// A bucket's settings, a tab for each subject that the key may read.

import { rightsIn } from "../../api/admin.js";
import { patch } from "../../ui/dom.js";
import { keepFresh } from "../../ui/live.js";
import { pageHeader, route, tabs } from "../../ui/widgets.js";
import { trail } from "../objects/actions.js";
import { drawEvents } from "./events.js";
import { drawGeneral } from "./general.js";
import { drawLifecycle } from "./lifecycle.js";
import { drawLock } from "./lock.js";
import { drawPolicy } from "./policy.js";
import { drawReplication } from "./replication.js";
import { drawVolumes } from "./volumes.js";
import { drawWebsite } from "./website.js";

/**
 * @type {{name: string, title: string, needs?: string, isLive?: boolean,
 *   draw: (rights: Rights, signal: AbortSignal) => Child | Promise<Child>}[]}
 */
const TABS = [
  { name: "general", title: "General", draw: drawGeneral },
  { name: "policy", title: "Policy", needs: "s3:GetBucketPolicy", draw: drawPolicy },
  {
    name: "lifecycle",
    title: "Lifecycle",
    needs: "s3:GetLifecycleConfiguration",
    draw: drawLifecycle,
  },
  { name: "lock", title: "Lock", needs: "s3:GetBucketObjectLockConfiguration", draw: drawLock },
  { name: "website", title: "Website", needs: "s3:GetBucketWebsite", draw: drawWebsite },
  {
    name: "events",
    title: "Events",
    needs: "s3:GetBucketNotification",
    draw: drawEvents,
    isLive: true,
  },
  {
    name: "replication",
    title: "Replication",
    needs: "s3:GetReplicationConfiguration",
    draw: drawReplication,
    isLive: true,
  },
  { name: "volumes", title: "Volumes", needs: "s3:ListBucket", draw: drawVolumes },
];

/** @type {Page} */
export function bucketPage(root, query, signal) {
  const bucket = query.get("bucket") ?? "";
  const wanted = TABS.find(({ name }) => name === query.get("tab"));

  const refresh = async () => {
    const rights = await rightsIn(bucket, "", signal);
    const allowed = TABS.filter(({ needs }) => !needs || rights.may(needs));
    const current = allowed.find((tab) => tab === wanted) ?? allowed[0];
    const links = allowed.map(({ name, title }) => {
      return {
        title,
        href: route("bucket", { bucket, tab: name }),
        isCurrent: name === current.name,
      };
    });
    const content = await current.draw(rights, signal);
    patch(root, trail(bucket, ""), pageHeader(`Settings of ${bucket}`), tabs(links), content);
  };
  return keepFresh(signal, refresh, wanted?.isLive);
}
