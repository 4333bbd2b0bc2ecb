// Tables. A row is one stop for Tab, and the arrow keys reach its other controls and the next rows.

import { h } from "./dom.js";

const CONTROLS = "a, button:enabled, input";

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => Child} cell
 * @property {string} [kind] of: name, which wraps; number; actions; choice, for a checkbox; minor,
 *   which narrow screens omit
 * @property {Child} [heading] shown in place of the title
 */

/**
 * @param {Element | null | undefined} row
 * @returns {HTMLElement[]}
 */
function shownControls(row) {
  const all = /** @type {HTMLElement[]} */ ([...(row?.querySelectorAll(CONTROLS) ?? [])]);
  return all.filter((control) => control.checkVisibility());
}

/** @param {HTMLElement} row */
function leaveOneStop(row) {
  const controls = [...row.querySelectorAll(CONTROLS)];
  const stop = row.querySelector("td:not(.minor) :is(a, button:enabled)") ?? controls[0];
  for (const control of controls) if (control !== stop) control.setAttribute("tabindex", "-1");
  return row;
}

/**
 * The control nearest to the same place in the next row that has any.
 * @param {HTMLElement} control
 * @param {"nextElementSibling" | "previousElementSibling"} direction
 */
function inAnotherRow(control, direction) {
  let row = control.closest("tr")?.[direction];
  while (row && shownControls(row).length === 0) row = row[direction];
  /** @param {Element} other */
  const distance = (other) =>
    Math.abs(other.getBoundingClientRect().left - control.getBoundingClientRect().left);
  return shownControls(row).sort((a, b) => distance(a) - distance(b))[0];
}

/** @param {KeyboardEvent} event */
function onkeydown(event) {
  const control = /** @type {HTMLElement} */ (event.target);
  const row = control.closest("tr");
  const beside = shownControls(row);
  /** @type {Record<string, (() => void) | undefined>} */
  const moves = {
    ArrowLeft: () => beside[beside.indexOf(control) - 1]?.focus(),
    ArrowRight: () => beside[beside.indexOf(control) + 1]?.focus(),
    ArrowUp: () => inAnotherRow(control, "previousElementSibling")?.focus(),
    ArrowDown: () => inAnotherRow(control, "nextElementSibling")?.focus(),
    " ": control.matches("a") ? () => row?.querySelector("input")?.click() : undefined,
  };
  const move = moves[event.key];
  if (!move || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  move();
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {(row: Row) => string | number} keyOf by which a row keeps the focus while others change
 * @param {Column<Row>[]} columns
 * @param {"stacks"} [style] on a narrow screen, each row becomes a block of labelled cells
 */
export function table(rows, keyOf, columns, style) {
  const headings = columns.map(({ title, kind, heading }) =>
    h("th", { scope: "col", class: kind }, heading ?? h("span", {}, title)),
  );
  /** @param {Row} row */
  const drawRow = (row) => {
    const cells = columns.map(({ title, cell, kind }) =>
      h("td", { class: kind, "data-title": title }, cell(row)),
    );
    return leaveOneStop(h("tr", { "data-key": keyOf(row) }, cells));
  };
  const body = h("tbody", { onkeydown }, rows.map(drawRow));
  return h(
    "div",
    { class: "card scrolls", "data-key": "table" },
    h("table", { class: style }, h("thead", {}, h("tr", {}, headings)), body),
  );
}

/**
 * @template Row
 * @param {(row: Row) => Child} cell
 * @returns {Column<Row>}
 */
export function actions(cell) {
  return { title: "Actions", kind: "actions", cell };
}
