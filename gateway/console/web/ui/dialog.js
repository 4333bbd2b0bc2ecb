// Modal forms and confirmations. The browser's <dialog> keeps the focus inside, and gives it back.

import { h } from "./dom.js";
import { noteChange } from "./live.js";
import { explain } from "./toast.js";

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {Child} [hint]
 */
export function field(label, control, hint) {
  return h(
    "label",
    { class: "field" },
    h("span", {}, label),
    control,
    hint ? h("small", {}, hint) : null,
  );
}

/** @param {import("./dom.js").Attributes} attributes */
export function input(attributes) {
  return h("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });
}

/**
 * @param {string} name
 * @param {[value: string, label: string][]} choices
 * @param {string | null} [chosen]
 */
export function select(name, choices, chosen) {
  return h(
    "select",
    { name },
    choices.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );
}

/**
 * @param {string} name
 * @param {boolean} checked
 */
export function checkbox(name, checked = false) {
  return h("input", { type: "checkbox", name, checked });
}

/**
 * @param {string} label
 * @param {HTMLInputElement} control a checkbox
 */
export function option(label, control) {
  return h("label", { class: "option" }, control, label);
}

/**
 * Offers values for `control`, which still takes any.
 * @param {HTMLInputElement} control
 * @param {string[]} values
 */
export function suggestions(control, values) {
  const id = `${control.name}-suggestions`;
  control.setAttribute("list", id);
  return h(
    "datalist",
    { id },
    values.map((value) => h("option", { value })),
  );
}

/** A field for the certificate of a private authority. */
export function authorityField() {
  const control = h("textarea", { name: "ca", rows: 3, spellcheck: "false" });
  return {
    content: field(
      "Its CA",
      control,
      "In PEM. Only if no public authority has signed its certificate.",
    ),
    value: () => control.value || undefined,
  };
}

/**
 * A form that runs `submit` once at a time, and shows what that throws.
 * @param {Child} content
 * @param {HTMLButtonElement[]} buttons
 * @param {() => unknown} submit
 */
export function form(content, buttons, submit) {
  const failure = h("p", { class: "failure", role: "alert" });
  let isBusy = false;

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    element.ariaBusy = "true";
    failure.textContent = "";
    try {
      await submit();
    } catch (error) {
      failure.textContent = explain(error);
    }
    isBusy = false;
    element.ariaBusy = "false";
  };
  const element = h(
    "form",
    { onsubmit },
    content,
    failure,
    h("div", { class: "actions" }, buttons),
  );
  return element;
}

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {Child} content
 * @property {string} [verb] on the button that goes ahead; without one, the dialog only informs
 * @property {boolean} [isDangerous] then Enter cancels
 * @property {boolean} [isWide]
 * @property {() => unknown} [submit] the dialog stays open if this throws; either way, the page is
 *   then read again
 * @property {() => void} [onClose] at once, even if `submit` is still at work
 */

/**
 * @param {Question} question
 * @returns {Promise<boolean>} whether the user went ahead, and `submit` succeeded
 */
export function ask({ title, content, verb, isDangerous, isWide, submit, onClose }) {
  const onclick = () => dialog.close();
  const buttons = [
    h("button", { type: "button", autofocus: isDangerous, onclick }, verb ? "Cancel" : "Close"),
  ];
  if (verb) buttons.push(h("button", { class: isDangerous ? "danger" : "primary" }, verb));

  /** @type {Promise<boolean>} */
  let outcome = Promise.resolve(false);
  const goAhead = async () => {
    const work = (async () => submit?.())();
    outcome = work.then(
      () => true,
      () => false,
    );
    try {
      await work;
      dialog.close();
    } finally {
      if (submit) noteChange();
    }
  };
  const heading = h("h2", {}, title);
  /** @type {HTMLDialogElement} */
  const dialog = h(
    "dialog",
    { "aria-label": title, class: isWide && "wide" },
    heading,
    form(content, buttons, goAhead),
  );
  document.body.append(dialog);
  dialog.showModal();

  // Closing the dialog does not take back what was submitted, so the answer waits for that.
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      onClose?.();
      resolve(outcome);
    };
  });
}

/**
 * Asks before something is lost.
 * @param {string} title
 * @param {string} effect
 * @param {string} verb
 * @param {() => unknown} submit
 */
export function confirmLoss(title, effect, verb, submit) {
  return ask({ title, content: h("p", {}, effect), verb, isDangerous: true, submit });
}
