// A picture of where an object's bytes lie: its stripes, and each one's fragments by zone.

import { adminGet } from "../../api/admin.js";
import { h, patch } from "../../ui/dom.js";
import { number, size } from "../../ui/format.js";
import { button, empty } from "../../ui/widgets.js";

const STRIPES_SHOWN = 32;

/** @param {Fragment} fragment */
function troubleOf({ damaged, reachable }) {
  if (!reachable) return "out of reach";
  return damaged ? "damaged" : "";
}

/**
 * @param {Fragment} fragment
 * @param {Fragment[]} all of its stripe
 */
function drawFragment(fragment, all) {
  const { kind, node, disk } = fragment;
  const ordinal = all.filter((each) => each.kind === kind).indexOf(fragment) + 1;
  const trouble = troubleOf(fragment);
  return h(
    "li",
    { class: `fragment ${trouble ? "bad" : kind}` },
    h("strong", {}, `${kind === "data" ? "Data" : "Parity"} ${ordinal}`),
    h("small", {}, node ? `${node}, disk ${disk}` : "no disk"),
    trouble !== "" && h("small", {}, trouble),
  );
}

/** @param {Extent} extent */
function drawZones({ fragments }) {
  const zones = [...new Set(fragments.map((fragment) => fragment.zone ?? ""))].sort();
  return zones.map((zone) => {
    const held = fragments.filter((fragment) => (fragment.zone ?? "") === zone);
    const list = h(
      "ul",
      {},
      held.map((fragment) => drawFragment(fragment, fragments)),
    );
    return h("div", {}, h("h3", {}, zone ? `Zone ${zone}` : "Not stored"), list);
  });
}

/** @param {Extent} extent */
function describe(extent) {
  const { offset, length, layout, fragments } = extent;
  const parts = [
    `Bytes ${number(offset)} to ${number(offset + length - 1)}`,
    `${layout}${extent.narrow ? ", narrow" : ""}`,
    `${fragments.length} fragments of ${size(extent.fragment_bytes)}`,
  ];
  if (extent.stripe_bytes > length) parts.push("shared with other data");
  return parts.join(" · ");
}

/**
 * The stripes are one stop for Tab, and the arrow keys choose among them.
 * @param {KeyboardEvent} event
 */
function stepAside({ key, target }) {
  const from = /** @type {HTMLElement} */ (target);
  const to = { ArrowLeft: from.previousElementSibling, ArrowRight: from.nextElementSibling }[key];
  if (!(to instanceof HTMLElement)) return;
  to.focus();
  to.click();
}

/**
 * @param {Query} query bucket, key and version
 * @param {AbortSignal} signal
 */
export async function fragmentPicture(query, signal) {
  const element = h("div", { class: "card picture" });
  let { extents, next_offset: next } = await adminGet("object", { query, signal });

  /** @param {number} chosen */
  const choose = async (chosen) => {
    if (chosen >= extents.length) {
      const more = await adminGet("object", { query: { ...query, offset: String(next) }, signal });
      extents = [...extents, ...more.extents];
      next = more.next_offset;
    }
    draw(Math.min(chosen, extents.length - 1));
  };

  /** @param {number} chosen */
  const draw = (chosen) => {
    const first = chosen - (chosen % STRIPES_SHOWN);
    const stripes = extents.slice(first, first + STRIPES_SHOWN).map((extent, at) => {
      const attributes = {
        class: extent.fragments.some(troubleOf) ? "warn" : "info",
        style: `flex-grow: ${extent.length}`,
        "aria-label": `Stripe ${first + at + 1}`,
        tabindex: first + at === chosen ? undefined : -1,
        "aria-pressed": String(first + at === chosen),
        onclick: () => draw(first + at),
      };
      return h("button", attributes);
    });
    const total = `${number(extents.length)}${next ? " or more" : ""}`;
    const after = first + STRIPES_SHOWN;
    const pager = extents.length > STRIPES_SHOWN && [
      button("Earlier", () => choose(first - STRIPES_SHOWN), { disabled: first === 0 }),
      button("Later", () => choose(after), { disabled: after >= extents.length && !next }),
    ];
    patch(
      element,
      h(
        "header",
        {},
        h("h3", {}, `Stripe ${number(chosen + 1)} of ${total}`),
        h("div", { class: "actions" }, pager),
      ),
      h("div", { class: "stripes", onkeydown: stepAside }, stripes),
      h("small", {}, describe(extents[chosen])),
      h("div", { class: "placement" }, drawZones(extents[chosen])),
    );
  };

  if (extents.length > 0) draw(0);
  else patch(element, empty("An empty object has no fragments"));
  return element;
}
