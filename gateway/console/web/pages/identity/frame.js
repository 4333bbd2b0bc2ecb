// What the pages about users, groups, roles, policies and keys share.

import { may } from "../../api/session.js";
import { input } from "../../ui/dialog.js";
import { h, patch, replace } from "../../ui/dom.js";
import { number } from "../../ui/format.js";
import { keepFresh } from "../../ui/live.js";
import { emptyCard, pageHeader, route, tabs } from "../../ui/widgets.js";

const MAX_ROWS = 200;

const TABS = [
  { name: "users", title: "Users", needs: "iam:ListUsers" },
  { name: "keys", title: "Keys", needs: "admin:ListKeys" },
  { name: "groups", title: "Groups", needs: "iam:ListGroups" },
  { name: "roles", title: "Roles", needs: "iam:ListRoles" },
  { name: "policies", title: "Policies", needs: "iam:ListPolicies" },
  { name: "access", title: "Access check", needs: "admin:GetAccess" },
];

/**
 * @param {string} current the name of a tab
 * @param {Child} [action]
 */
export function identityHeader(current, action) {
  const links = TABS.filter(({ needs }) => may(needs)).map(({ name, title }) => {
    return { title, href: route(name), isCurrent: name === current };
  });
  return [pageHeader("Users and keys", action), tabs(links)];
}

/** @param {Holder} holder */
export function holderRoute({ kind, name }) {
  return route(kind.toLowerCase(), { name });
}

/** @param {Holder} holder */
export function holderLink(holder) {
  const isOpen = may(`iam:Get${holder.kind}`);
  return isOpen ? h("a", { href: holderRoute(holder) }, holder.name) : holder.name;
}

/**
 * @param {string} list the name of a tab
 * @param {string} title of that tab
 */
export function backTo(list, title) {
  return h("nav", { class: "trail" }, h("a", { href: route(list) }, title));
}

/**
 * @template Row
 * @typedef {object} Roster
 * @property {string} tab
 * @property {Child} action
 * @property {() => Promise<Row[]>} read
 * @property {(row: Row) => string} wordsOf what a search looks in
 * @property {(rows: Row[]) => Child} draw
 */

/**
 * A tab that lists what may be thousands, with a search that is kept in the address.
 * @template Row
 * @param {Parameters<Page>} page
 * @param {Roster<Row>} roster
 */
export async function showRoster([root, query, signal], { tab, action, read, wordsOf, draw }) {
  const search = input({
    type: "search",
    placeholder: "Search for any part of a name",
    "aria-label": "Search",
  });
  const tally = h("small");
  const list = h("div");
  /** @type {Row[]} */
  let all = [];

  const show = () => {
    const sought = search.value.trim().toLowerCase();
    const found = all.filter((row) => wordsOf(row).toLowerCase().includes(sought));
    const shown = found.slice(0, MAX_ROWS);
    tally.textContent = shown.length < all.length ? `${shown.length} of ${number(all.length)}` : "";
    patch(
      list,
      shown.length > 0
        ? draw(shown)
        : emptyCard(sought ? "No name has that in it" : `No ${tab} yet`),
    );
  };
  search.value = query.get("search") ?? "";
  search.oninput = () => {
    history.replaceState(null, "", route(tab, { search: search.value }));
    show();
  };
  await keepFresh(signal, async () => {
    all = await read();
    show();
  });
  replace(root, identityHeader(tab, action), h("div", { class: "toolbar" }, search, tally), list);
}
