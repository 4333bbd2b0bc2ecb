// The frame round every page, and which page an address shows.

import { learnTime, now } from "./api/http.js";
import { canInspect, endSession, isSignedIn, session } from "./api/session.js";
import { bucketsPage } from "./pages/buckets.js";
import { hardwarePage } from "./pages/hardware.js";
import { jobsPage } from "./pages/jobs.js";
import { keysPage } from "./pages/keys.js";
import { objectPage } from "./pages/object.js";
import { objectsPage } from "./pages/objects.js";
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
import { button, empty, route } from "./ui/widgets.js";

/**
 * @type {{name: string, title: string, show: Page, icon?: import("./ui/icons.js").IconName,
 *   under?: string, isForAll?: boolean}[]} Those with an icon are in the menu.
 */
const PAGES = [
  { name: "overview", title: "Overview", show: overviewPage, icon: "overview" },
  { name: "hardware", title: "Hardware", show: hardwarePage, icon: "hardware" },
  { name: "jobs", title: "Jobs", show: jobsPage, icon: "jobs" },
  { name: "buckets", title: "Buckets", show: bucketsPage, icon: "bucket", isForAll: true },
  { name: "objects", title: "Objects", show: objectsPage, under: "buckets", isForAll: true },
  { name: "object", title: "Object", show: objectPage, under: "buckets", isForAll: true },
  { name: "keys", title: "Users and keys", show: keysPage, icon: "key" },
  { name: "qos", title: "Priorities", show: qosPage, icon: "priority" },
  { name: "settings", title: "Settings", show: settingsPage, icon: "settings" },
];

const ROLE_NAMES = { admin: "Admin", viewer: "Read-only admin", user: "User" };

const menu = h("nav", { "aria-label": "Pages" });
const main = h("main", { tabindex: -1 });
let visit = new AbortController();

function allowedPages() {
  return PAGES.filter((page) => page.isForAll || canInspect());
}

/** @param {string} current */
function drawMenu(current) {
  const links = allowedPages().map(({ name, title, icon: symbol }) => {
    const attributes = { href: route(name), title, "aria-current": name === current && "page" };
    return symbol && h("a", attributes, icon(symbol), h("span", {}, title));
  });
  replace(menu, links);
}

async function showPage() {
  const [, name, search] = /^#\/([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const page = allowedPages().find((each) => each.name === name) ?? allowedPages()[0];
  const root = h("div", { class: `page ${page.name}-page`, "aria-busy": "true" });

  visit.abort();
  visit = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  document.title = `${page.title} · stripestore`;
  staleNotice.textContent = "";
  drawMenu(page.under ?? page.name);
  replace(main, staleNotice, root);
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  try {
    await page.show(root, new URLSearchParams(search), visit.signal);
  } catch (error) {
    const hint = [explain(error), h("br"), button("Try again", showPage)];
    replace(root, h("div", { class: "card" }, empty("This page cannot be shown", hint)));
  }
  root.ariaBusy = "false";
}

function showShell() {
  const { user, role } = session();
  const brand = h(
    "a",
    { class: "brand", href: "#/" },
    h("img", { src: "icon.svg", alt: "" }),
    "stripestore",
  );
  const account = h(
    "div",
    { class: "account" },
    h("div", {}, h("strong", {}, user), h("small", {}, ROLE_NAMES[role])),
    button("Switch between light and dark", switchTheme, { icon: "theme", kind: "quiet" }),
    button("Sign out", endSession, { icon: "leave", kind: "quiet" }),
  );
  const sidebar = h("header", { class: "sidebar" }, brand, menu, account);
  replace(document.body, sidebar, main, h("div", { class: "corner" }, toasts, tray));
  addEventListener("hashchange", showPage);
  return showPage();
}

applyTheme();
if (isSignedIn()) await learnTime();
if (!isSignedIn() || now() > session().expiresAt) await signInPage(document.body);
await showShell();
