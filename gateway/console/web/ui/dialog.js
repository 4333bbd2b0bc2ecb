// Modal forms and confirmations. The browser's <dialog> keeps the focus inside, and gives it back.

import { h } from "./dom.js";
import { explain } from "./toast.js";

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  return h(
    "label",
    { class: "field" },
    h("span", {}, label),
    control,
    hint && h("small", {}, hint),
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
 */
export function select(name, choices) {
  return h(
    "select",
    { name },
    choices.map(([value, label]) => h("option", { value }, label)),
  );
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
 * @property {() => unknown} [submit] the dialog stays open if this throws
 */

/**
 * @param {Question} question
 * @returns {Promise<boolean>} whether the user went ahead, and `submit` succeeded
 */
export function ask({ title, content, verb, isDangerous, submit }) {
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
    await work;
    dialog.close();
  };
  const heading = h("h2", {}, title);
  /** @type {HTMLDialogElement} */
  const dialog = h("dialog", { "aria-label": title }, heading, form(content, buttons, goAhead));
  document.body.append(dialog);
  dialog.showModal();

  // Closing the dialog does not take back what was submitted, so the answer waits for that.
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(outcome);
    };
  });
}
