// The entries of a folder. The gateway does the searching and the paging, so its size is no matter.
// The search is kept in the address and the page in the history, so Back and a reload find both.

import { isAbort } from "../../api/http.js";
import { listPage } from "../../api/s3.js";
import { checkbox, input, option } from "../../ui/dialog.js";
import { h, patch } from "../../ui/dom.js";
import { date, size, visible } from "../../ui/format.js";
import { icon } from "../../ui/icons.js";
import { actions, table } from "../../ui/rows.js";
import { explain } from "../../ui/toast.js";
import { badge, button, emptyCard, route } from "../../ui/widgets.js";
import { deleteMany, entryButtons, idOf, mayDelete } from "./actions.js";

const TYPING_PAUSE_MS = 150;
const SEARCH_COVERS =
  "A search finds names in this folder that start with just those letters, in the same case.";

/** @typedef {{entries: Entry[], next?: Query}} Listed */

/**
 * @param {string} bucket
 * @param {string} folder
 * @param {Entry} entry
 * @param {boolean} versions
 */
function entryLink(bucket, folder, { kind, key, version, isLatest }, versions) {
  const name = visible(key.slice(folder.length)) || "(this folder's own object)";
  const href =
    kind === "folder"
      ? route("objects", { bucket, prefix: key, versions: versions ? "yes" : "" })
      : route("object", { bucket, key, version });
  return [
    h("a", { class: `entry ${kind}`, href }, icon(kind === "folder" ? "folder" : "file"), name),
    kind === "marker" && badge("warn", "deleted"),
    !isLatest && badge("idle", "older"),
  ];
}

export class Listing {
  #search = input({
    type: "search",
    placeholder: "Names that start with…",
    "aria-label": "Search",
  });
  #versions = checkbox("versions");
  #controls = h("div", { class: "pager" });
  #hint = h("small", { class: "covers" });
  #rows = h("div");
  #loading = new AbortController();

  /** Where each page so far starts; the last is showing. @type {(Query | undefined)[]} */
  #starts = history.state?.starts ?? [undefined];
  /** The ids of the entries that are ticked. @type {Set<string>} */
  #ticked = new Set();

  /**
   * @param {Rights} rights
   * @param {string} folder
   * @param {URLSearchParams} query
   * @param {AbortSignal} signal
   */
  constructor(rights, folder, query, signal) {
    this.rights = rights;
    this.folder = folder;
    this.signal = signal;
    this.#search.value = query.get("search") ?? "";
    this.#versions.checked = query.has("versions");

    let typing = 0;
    this.#versions.onchange = () => this.#turnTo([undefined]);
    this.#search.oninput = () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.#turnTo([undefined]), TYPING_PAUSE_MS);
    };
    const switches = rights.may("s3:ListBucketVersions") && option("Versions", this.#versions);
    const toolbar = h(
      "div",
      { class: "toolbar" },
      this.#search,
      switches,
      this.#controls,
      this.#hint,
    );
    this.elements = [toolbar, this.#rows];
  }

  async refresh() {
    this.#loading.abort();
    this.#loading = new AbortController();
    try {
      await this.#load(AbortSignal.any([this.signal, this.#loading.signal]));
    } catch (error) {
      if (isAbort(error)) return;
      const hint = [explain(error), h("br"), button("Try again", () => this.refresh())];
      patch(this.#controls);
      patch(this.#rows, emptyCard("This folder cannot be listed", hint));
    }
  }

  /** @param {(Query | undefined)[]} starts */
  async #turnTo(starts) {
    if (this.signal.aborted) return;
    const address = route("objects", {
      bucket: this.rights.name,
      prefix: this.folder,
      search: this.#search.value,
      versions: this.#versions.checked ? "yes" : "",
    });
    this.#starts = starts;
    this.#ticked.clear();
    history.replaceState({ starts }, "", address);
    await this.refresh();
  }

  /** @param {AbortSignal} signal */
  async #load(signal) {
    const prefix = this.folder + this.#search.value;
    const place = { bucket: this.rights.name, prefix, versions: this.#versions.checked };
    const { entries, next } = await listPage({ ...place, from: this.#starts.at(-1) }, signal);
    if (entries.length === 0 && this.#starts.length > 1) {
      await this.#turnTo(this.#starts.slice(0, -1));
      return;
    }
    // The empty object that makes a folder exist is nothing in it.
    const shown = entries
      .filter((entry) => place.versions || entry.key !== this.folder || entry.size > 0)
      .sort((a, b) => Number(b.kind === "folder") - Number(a.kind === "folder"));
    const absence = shown.length === 0 && (await this.#explainAbsence(place, signal));
    this.#hint.textContent = this.#search.value && SEARCH_COVERS;
    this.#draw({ entries: shown, next }, absence);
  }

  /**
   * @param {import("../../api/s3.js").Place} place
   * @param {AbortSignal} signal
   */
  async #explainAbsence(place, signal) {
    const mayHide = !place.versions && this.rights.may("s3:ListBucketVersions");
    const hidden = mayHide ? (await listPage({ ...place, versions: true }, signal)).entries : [];
    if (hidden.some((entry) => entry.key !== this.folder)) {
      const show = button("Show versions", () => this.#versions.click());
      const title = this.#search.value
        ? "Only deleted objects match"
        : "Everything here is deleted";
      return emptyCard(title, ["Their old versions still take room.", h("br"), show]);
    }
    if (this.#search.value) return emptyCard("No name in this folder starts so");
    const mayUpload = this.rights.may("s3:PutObject");
    return emptyCard("Nothing here", mayUpload && "Drop files or folders anywhere on this page.");
  }

  /**
   * @param {Listed} listed
   * @param {Child} [absence] in place of the table
   */
  #draw(listed, absence) {
    const { entries, next } = listed;
    const starts = this.#starts;
    const chosen = entries.filter((entry) => this.#ticked.has(idOf(entry)));
    const erase = () => deleteMany(this.rights, chosen, this.#versions.checked);
    const pager = (next || starts.length > 1) && [
      button("Previous", () => this.#turnTo(starts.slice(0, -1)), {
        disabled: starts.length === 1,
      }),
      h("small", {}, `Page ${starts.length}`),
      button("Next", () => this.#turnTo([...starts, next]), { disabled: !next }),
    ];
    patch(
      this.#controls,
      h(
        "div",
        {},
        chosen.length > 0 && button(`Delete ${chosen.length} selected`, erase, { icon: "trash" }),
      ),
      pager,
    );
    patch(this.#rows, absence || this.#table(listed));
  }

  /**
   * @param {Listed} listed
   * @param {Entry[]} some of its entries
   * @param {string} about
   */
  #tickBox(listed, some, about) {
    const checked = some.every((entry) => this.#ticked.has(idOf(entry)));
    const onclick = () => {
      for (const entry of some) this.#ticked[checked ? "delete" : "add"](idOf(entry));
      this.#draw(listed);
    };
    return h("input", { type: "checkbox", "aria-label": `Select ${about}`, checked, onclick });
  }

  /** @param {Listed} listed */
  #table(listed) {
    const { rights, folder } = this;
    const versions = this.#versions.checked;
    /** @type {import("../../ui/rows.js").Column<Entry>} */
    const choice = {
      title: "Selected",
      kind: "choice",
      heading: this.#tickBox(listed, listed.entries, "this page"),
      cell: (entry) => this.#tickBox(listed, [entry], entry.key),
    };
    return table(listed.entries, idOf, [
      ...(mayDelete(rights, versions) ? [choice] : []),
      {
        title: "Name",
        kind: "name",
        cell: (entry) => entryLink(rights.name, folder, entry, versions),
      },
      {
        title: "Size",
        kind: "number",
        cell: (entry) => entry.kind === "object" && size(entry.size),
      },
      { title: "Modified", kind: "minor", cell: (entry) => date(entry.modified) },
      actions((entry) => entryButtons(rights, entry, { versions, kind: "quiet" })),
    ]);
  }
}
