// Writes and reads the XML of S3, IAM and STS.

/**
 * @param {string} name
 * @param {XmlContent} content
 * @returns {string}
 */
export function xml(name, content) {
  if (content === undefined) return "";
  if (content instanceof Element) return content.outerHTML;
  if (Array.isArray(content)) return content.map((each) => xml(name, each)).join("");
  const inner =
    typeof content === "object"
      ? Object.entries(content)
          .map(([child, value]) => xml(child, value))
          .join("")
      : String(content).replace(/[<>&\r\n\t]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<${name}>${inner}</${name}>`;
}

/** @param {string} text */
export function fitsXml(text) {
  return !/[\p{Cc}\ufffe\uffff]/u.test(text);
}

/** @param {XMLHttpRequest} reply */
export function rootOf(reply) {
  const root = reply.responseXML?.documentElement;
  if (!root) throw new Error("The gateway's answer is not XML.");
  // A long operation says 200 before it knows.
  if (root.localName === "Error") throw new Error(childText(root, "Message"));
  return root;
}

/**
 * @param {Element | null | undefined} parent
 * @param {string} path such as "Filter > Prefix"
 */
export function children(parent, path) {
  return [...(parent?.querySelectorAll(`:scope > ${path}`) ?? [])];
}

/**
 * @param {Element | null | undefined} parent
 * @param {string} path
 * @returns {string} empty if there is none
 */
export function childText(parent, path) {
  return parent?.querySelector(`:scope > ${path}`)?.textContent ?? "";
}
