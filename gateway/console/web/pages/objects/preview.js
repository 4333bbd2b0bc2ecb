// Shows a picture or a text. Neither can run: a browser runs no script of an <img>, not even an
// SVG's, and any other type, HTML too, only ever becomes a text node.

import { send } from "../../api/http.js";
import { linkTo, pathOf } from "../../api/s3.js";
import { h, replace } from "../../ui/dom.js";
import { size } from "../../ui/format.js";
import { explain } from "../../ui/toast.js";
import { emptyCard, section } from "../../ui/widgets.js";

const MAX_IMAGE_BYTES = 32 * 2 ** 20;
const MAX_TEXT_BYTES = 64 * 2 ** 10;

const IMAGE_TYPES = /^image\/(png|jpeg|gif|webp|avif|bmp|svg\+xml)$/;
const TEXT_TYPES = /^text\/|[/+](json|xml|javascript|yaml|x-yaml|toml|x-sh|x-ndjson)$/;

// Many clients give no type, which leaves the name.
const IMAGE_NAMES = /\.(png|jpe?g|gif|webp|avif|bmp)$/i;
const TEXT_NAMES = /\.(txt|log|md|csv|tsv|json|ya?ml|toml|ini|conf|xml|html?)$/i;

/**
 * @param {string} bucket
 * @param {Entry} entry
 */
function drawImage(bucket, { key, version }) {
  const frame = h("div", { class: "card image" });
  const onerror = () => replace(frame, h("small", {}, "The browser cannot show this picture."));
  const src = linkTo(bucket, key, { versionId: version });
  frame.append(h("img", { src, alt: key, onerror }));
  return section("Preview", frame);
}

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {AbortSignal} signal
 */
async function drawText(bucket, { key, version, size: bytes }, signal) {
  const isCut = bytes > MAX_TEXT_BYTES;
  const headers = { range: `bytes=0-${MAX_TEXT_BYTES - 1}` };
  const options = { query: { versionId: version }, headers, signal };
  const content = await send("GET", pathOf(bucket, key), options).then(
    (reply) => h("pre", { class: "card", tabindex: 0 }, reply.responseText),
    (error) => emptyCard("This text cannot be shown", explain(error)),
  );
  return section("Preview", content, isCut && h("small", {}, `The first ${size(MAX_TEXT_BYTES)}`));
}

/**
 * @param {string} bucket
 * @param {Entry} entry
 * @param {XMLHttpRequest} head
 * @param {AbortSignal} signal
 */
export async function drawPreview(bucket, entry, head, signal) {
  const [type] = (head.getResponseHeader("content-type") ?? "").toLowerCase().split(/\s*;/);
  const name = type.endsWith("/octet-stream") ? entry.key : "";
  // A browser would unpack it, to any size.
  if (entry.size === 0 || head.getResponseHeader("content-encoding")) return null;
  if (IMAGE_TYPES.test(type) || IMAGE_NAMES.test(name)) {
    return entry.size <= MAX_IMAGE_BYTES && drawImage(bucket, entry);
  }
  return (TEXT_TYPES.test(type) || TEXT_NAMES.test(name)) && drawText(bucket, entry, signal);
}
