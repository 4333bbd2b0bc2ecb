// The frame round every page, and which page an address shows.

import { endSessionIfOver, learnTime } from "./api/http.js";
import { endSession, isSignedIn, may, session } from "./api/session.js";
import { refreshRights } from "./api/sign_in.js";
import { bucketsPage } from "./pages/bucket/list.js";
import { bucketPage } from "./pages/bucket/settings.js";
import { destinationsPage } from "./pages/destinations.js";
import { hardwarePage } from "./pages/hardware.js";
import { accessPage } from "./pages/identity/access.js";
import { holderPage } from "./pages/identity/holder.js";
import { holdersPage } from "./pages/identity/holders.js";
import { keysPage } from "./pages/identity/keys.js";
import { policiesPage, policyPage } from "./pages/identity/policies.js";
import { jobsPage } from "./pages/jobs.js";
import { folderPage } from "./pages/objects/folder.js";
import { objectPage } from "./pages/objects/object.js";
import { overviewPage } from "./pages/overview.js";
import { qosPage } from "./pages/qos.js";
import { settingsPage } from "./pages/settings.js";
import { signInPage } from "./pages/sign_in.js";
import { h, replace } from "./ui/dom.js";
import { icon } from "./ui/icons.js";
import { staleNotice } from "./ui/live.js";
import { applyTheme, switchTheme } from "./ui/theme.js";
import { explain, toasts } from "./ui/toast.js";
import { tray } from "./ui/uploads.js";
import { button, emptyCard, route } from "./ui/widgets.js";

const SESSION_CHECK_MS = 1000;

/**
 * Each entry leads to the first of its pages that the key may see.
 * @type {{title: string, icon: import("./ui/icons.js").IconName,
 *   pages: [name: string, show: Page, needs?: string][]}[]}
 */
const MENU = [
  { title: "Overview", icon: "overview", pages: [["overview", overviewPage, "admin:GetStatus"]] },
  { title: "Hardware", icon: "hardware", pages: [["hardware", hardwarePage, "admin:GetStatus"]] },
  { title: "Jobs", icon: "jobs", pages: [["jobs", jobsPage, "admin:GetStatus"]] },
  {
    title: "Buckets",
    icon: "bucket",
    pages: [
      ["buckets", bucketsPage],
      ["bucket", bucketPage],
      ["objects", folderPage],
      ["object", objectPage],
    ],
  },
  {
    title: "Users and keys",
    icon: "key",
    pages: [
      ["users", holdersPage("User"), "iam:ListUsers"],
      ["keys", keysPage, "admin:ListKeys"],
      ["groups", holdersPage("Group"), "iam:ListGroups"],
      ["roles", holdersPage("Role"), "iam:ListRoles"],
      ["policies", policiesPage, "iam:ListPolicies"],
      ["access", accessPage, "admin:GetAccess"],
      ["user", holderPage("User"), "iam:ListUsers"],
      ["group", holderPage("Group"), "iam:ListGroups"],
      ["role", holderPage("Role"), "iam:ListRoles"],
      ["policy", policyPage, "iam:ListPolicies"],
    ],
  },
  {
    title: "Destinations",
    icon: "send",
    pages: [["destinations", destinationsPage, "admin:ListRemotes"]],
  },
  { title: "Priorities", icon: "priority", pages: [["qos", qosPage, "admin:GetQos"]] },
  { title: "Settings", icon: "settings", pages: [["settings", settingsPage, "admin:GetConfig"]] },
];

const menu = h("nav", { "aria-label": "Pages" });
const main = h("main", { tabindex: -1 });
let visit = new AbortController();

function allowedPages() {
  return MENU.flatMap((entry) =>
    entry.pages.flatMap(([name, show, needs]) =>
      !needs || may(needs) ? { entry, name, show } : [],
    ),
  );
}

/** @param {typeof MENU[number]} current */
function drawMenu(current) {
  const pages = allowedPages();
  const links = MENU.map((entry) => {
    const first = pages.find((page) => page.entry === entry);
    const attributes = { title: entry.title, "aria-current": entry === current && "page" };
    return (
      first &&
      h(
        "a",
        { href: route(first.name), ...attributes },
        icon(entry.icon),
        h("span", {}, entry.title),
      )
    );
  });
  replace(menu, links);
}

/**
 * Notes in the history how far down the page is, and which link is being followed.
 * @param {string} [link]
 */
function rememberPlace(link) {
  history.replaceState({ ...history.state, link, top: scrollY }, "");
}

function returnToPlace() {
  const { link, top = 0 } = history.state ?? {};
  [...main.querySelectorAll("a")].find((each) => each.hash === link)?.focus();
  scrollTo(0, top);
}

async function showPage() {
  const [, name, search] = /^#\/([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const page = allowedPages().find((each) => each.name === name) ?? allowedPages()[0];
  const root = h("div", { class: `page ${page.name}-page`, "aria-busy": "true" });

  visit.abort();
  visit = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  document.title = `${page.entry.title} · stripestore`;
  staleNotice.textContent = "";
  drawMenu(page.entry);
  replace(main, staleNotice, root);
  main.focus({ preventScroll: true });
  try {
    await page.show(root, new URLSearchParams(search), visit.signal);
  } catch (error) {
    const hint = [explain(error), h("br"), button("Try again", showPage)];
    replace(root, emptyCard("This page cannot be shown", hint));
  }
  if (root.isConnected) returnToPlace();
  root.ariaBusy = "false";
}

function drawAccount() {
  const { arn, user, admin, read_only: isReadOnly } = session().caller;
  const [role, name] = arn.split("/").slice(-2);
  const kind = user ? (admin ? "admin" : "user") : `as ${role}`;
  return h(
    "div",
    { class: "account" },
    h(
      "div",
      { title: arn },
      h("strong", {}, name),
      h("small", {}, isReadOnly ? `read-only ${kind}` : kind),
    ),
    button("Switch between light and dark", switchTheme, { icon: "theme", kind: "quiet" }),
    button("Sign out", () => endSession(""), { icon: "leave", kind: "quiet" }),
  );
}

function showShell() {
  const brand = h(
    "a",
    { class: "brand", href: "#/" },
    h("img", { src: "icon.svg", alt: "" }),
    "stripestore",
  );
  const sidebar = h("header", { class: "sidebar" }, brand, menu, drawAccount());
  replace(document.body, sidebar, main, h("div", { class: "corner" }, toasts, tray));
  history.scrollRestoration = "manual"; // the browser's comes before the page is there
  main.addEventListener("click", ({ target }) => {
    const link = target instanceof Element && target.closest("a");
    if (link) rememberPlace(link.hash);
  });
  addEventListener("beforeunload", () => rememberPlace());
  addEventListener("hashchange", showPage);
  setInterval(endSessionIfOver, SESSION_CHECK_MS);
  return showPage();
}

applyTheme();
if (isSignedIn()) {
  await learnTime();
  await refreshRights();
} else {
  await signInPage(document.body);
}
await showShell();
