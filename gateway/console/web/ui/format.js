// Numbers, sizes and times for people.

const SIZE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/** @param {number} value */
function rounded(value) {
  return value >= 100 ? value.toFixed(0) : String(Number(value.toFixed(value >= 10 ? 1 : 2)));
}

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en-US", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function count(value, noun) {
  return `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} bytes */
export function size(bytes) {
  const unit = bytes < 1024 ? 0 : Math.floor(Math.log2(bytes) / 10);
  return `${unit ? rounded(bytes / 1024 ** unit) : Math.round(bytes)} ${SIZE_UNITS[unit]}`;
}

/**
 * As storectl does: "1.5G" and "1.5 GiB" in powers of 1024, and "10MB" in powers of 1000.
 * @param {string} text
 */
export function parseSize(text) {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([KMGTP])(iB|B)?|B)?$/i.exec(text.trim());
  if (!match) throw new Error(`"${text}" is not a size such as 500G.`);
  const [, amount, prefix, suffix] = match;
  const power = prefix ? "KMGTP".indexOf(prefix.toUpperCase()) + 1 : 0;
  return Math.ceil(Number(amount) * (suffix?.length === 1 ? 1000 : 1024) ** power);
}

/** @param {number} us */
export function latency(us) {
  if (us < 1000) return `${Math.round(us)} µs`;
  return us < 1e6 ? `${rounded(us / 1e3)} ms` : `${rounded(us / 1e6)} s`;
}

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.max(1, Math.round(ms / 1000));
  if (seconds < 90) return `${seconds} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

const dateFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} time */
export function date(time) {
  return Number.isNaN(new Date(time).getTime()) ? "" : dateFormat.format(time);
}

/**
 * A name at its start, such as repair.rate or z1n1, keeps its case.
 * @param {string} text
 */
export function sentence(text) {
  const capitalised = text.replace(/^[a-z](?=[a-z']*[.,:;]?(\s|$))/, (first) =>
    first.toUpperCase(),
  );
  return text.endsWith(".") ? capitalised : `${capitalised}.`;
}

/**
 * Spells out the characters that would hide, or turn the rest of a name around.
 * @param {string} name
 */
export function visible(name) {
  return name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** @param {string} text */
export function shellWord(text) {
  return /^[\w./:@+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
