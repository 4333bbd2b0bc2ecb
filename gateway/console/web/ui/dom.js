// Builds elements. A string only ever becomes a text node or an attribute's value, never markup.

/** @typedef {Record<string, string | number | boolean | undefined | ((event: never) => unknown)>} Attributes */

/**
 * @param {Child} child
 * @returns {Node[]}
 */
function nodesOf(child) {
  if (Array.isArray(child)) return child.flatMap(nodesOf);
  if (child === false || child === null || child === undefined || child === "") return [];
  return [child instanceof Node ? child : document.createTextNode(String(child))];
}

/**
 * The page's policy forbids a style attribute, but not the style property.
 * @param {Element} element
 * @param {string} name
 * @param {string} value
 */
function setAttribute(element, name, value) {
  if (name === "style" && element instanceof HTMLElement) element.style.cssText = value;
  else element.setAttribute(name, value);
}

/**
 * @template {Element} Made
 * @param {Made} element
 * @param {Attributes} attributes
 * @param {Child} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [name]: value });
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value !== undefined) setAttribute(element, name, String(value));
  }
  element.append(...nodesOf(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function replace(parent, ...children) {
  parent.replaceChildren(...nodesOf(children));
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? node.getAttribute("data-key") : null;
}

/**
 * @param {Node} old
 * @param {Node} wanted of the same kind
 */
function patchNode(old, wanted) {
  if (old instanceof Element && wanted instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!wanted.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of wanted.attributes) {
      if (old.getAttribute(name) !== value) setAttribute(old, name, value);
    }
    if (old instanceof HTMLElement && wanted instanceof HTMLElement) old.onclick = wanted.onclick;
    if (old instanceof HTMLInputElement) old.checked = wanted.hasAttribute("checked");
    patchChildren(old, [...wanted.childNodes]);
  } else if (old.nodeValue !== wanted.nodeValue) {
    old.nodeValue = wanted.nodeValue;
  }
  return old;
}

/**
 * @param {Element} parent
 * @param {Node[]} wanted
 */
function patchChildren(parent, wanted) {
  /** Those without a key are matched in order. @type {Map<string | null, Node[]>} */
  const unmatched = new Map();
  for (const node of parent.childNodes) {
    unmatched.set(keyOf(node), [...(unmatched.get(keyOf(node)) ?? []), node]);
  }
  const nodes = new Set(
    wanted.map((node) => {
      const old = unmatched.get(keyOf(node))?.shift();
      return old?.nodeName === node.nodeName ? patchNode(old, node) : node;
    }),
  );
  for (const node of [...parent.childNodes]) if (!nodes.has(node)) node.remove();

  let place = parent.firstChild;
  for (const node of nodes) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

/**
 * Where the focus may go if its element is removed: the same row, then the rows after and before.
 * @param {Element} focused
 */
function heirsOf(focused) {
  const row = focused.closest("tr");
  const rows = [...(row?.parentElement?.children ?? [])];
  const at = row ? rows.indexOf(row) : 0;
  return [...rows.slice(at), ...rows.slice(0, at).reverse()];
}

/**
 * As replace(), but it changes the elements that are there, so that focus, selection and scrolling
 * outlive a refresh. One with a data-key follows its key. Of the handlers, it carries over only
 * onclick.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const heirs = focused ? heirsOf(focused) : [];
  patchChildren(parent, nodesOf(children));
  if (!focused || document.activeElement === focused) return;

  const stops = heirs.map((row) => row.querySelector(":is(a, button):not([tabindex])"));
  const next = [focused, ...stops, parent.closest("main")].find((each) => each?.isConnected);
  if (next instanceof HTMLElement) next.focus({ preventScroll: true });
}
