// Signed requests to the gateway that served this page.

import { endSession, session } from "./session.js";
import { hashBody } from "./sha256.js";
import { encodeQuery, sign } from "./sigv4.js";
import { noteLife, watch } from "./watchdog.js";

/**
 * @typedef {object} Options
 * @property {Query} [query]
 * @property {Record<string, string>} [headers] in lower case
 * @property {ArrayBuffer | string} [body]
 * @property {AbortSignal} [signal]
 * @property {number} [timeoutMs] 0 for none
 * @property {boolean} [onlyReads] though it is no GET or HEAD
 * @property {boolean} [isBinary] the low byte of each character of the reply is then a byte
 * @property {string} [service] to sign for, if not s3
 * @property {(bytes: number) => void} [onSent]
 * @property {import("./sigv4.js").Signer | null} [signer] instead of the session; null signs nothing
 */

const READ_TIMEOUT_MS = 30_000;
const SILENCES_FOR_WRITE = 2; // giving a write up leaves its outcome unknown

const EXPIRED = "Your session has run out. Sign in again.";
const REVOKED = "Your session has ended: its key was deleted or disabled, or has expired.";
const ENDED_KEY_CODES = ["InvalidAccessKeyId", "InvalidClientTokenId", "InvalidToken"];

export class ApiError extends Error {
  /**
   * @param {number} status 0 if there was no answer
   * @param {string} code
   * @param {string} message
   * @param {string | null} [requestId]
   */
  constructor(status, code, message, requestId) {
    super(message);
    this.status = status;
    this.code = code;
    this.requestId = requestId;
  }
}

/**
 * @param {unknown} error
 * @param {number} status
 */
export function hasStatus(error, status) {
  return error instanceof ApiError && error.status === status;
}

/**
 * @param {unknown} error
 * @param {string[]} codes
 */
export function hasCode(error, ...codes) {
  return error instanceof ApiError && codes.includes(error.code);
}

/** @param {unknown} error */
export function isAbort(error) {
  return error instanceof DOMException && error.name === "AbortError";
}

let clockOffsetMs = 0;

/** The gateway's time, so that a wrong clock on this machine spoils no signature. */
export function now() {
  return Date.now() + clockOffsetMs;
}

/** @param {string | null} date */
function noteTime(date) {
  if (date) clockOffsetMs = Date.parse(date) - Date.now();
}

export async function learnTime() {
  await send("HEAD", "/_console/", { signer: null }).catch(() => null);
}

export function endSessionIfOver() {
  if (now() > session().expiresAt) endSession(EXPIRED);
}

/** @param {XMLHttpRequest} reply */
function errorOf(reply) {
  const isJson = reply.getResponseHeader("content-type") === "application/json";
  const json = isJson && reply.responseText ? JSON.parse(reply.responseText) : {};
  const xml = reply.responseText ? reply.responseXML : null; // the reply to a HEAD has no body
  const code = json.code ?? xml?.querySelector("Code")?.textContent ?? "";
  const message = json.message ?? xml?.querySelector("Message")?.textContent;
  const requestId = reply.getResponseHeader("x-amz-request-id");
  const fallback = `The gateway answered ${reply.status} ${reply.statusText}.`;
  return new ApiError(reply.status, code, message ?? fallback, requestId);
}

/**
 * XMLHttpRequest, because fetch() tells nothing of an upload's progress.
 * @param {XMLHttpRequest} request opened
 * @param {Options} options
 * @returns {Promise<void>}
 */
function exchange(request, { body, signal, onSent, onlyReads }) {
  const doubt = onlyReads ? "" : " The change may have been made all the same.";
  return new Promise((resolve, reject) => {
    const abort = () => request.abort();
    signal?.throwIfAborted();
    signal?.addEventListener("abort", abort);
    let silences = 0;
    const endWatch = watch(() => (onlyReads || ++silences >= SILENCES_FOR_WRITE) && abort());
    request.onprogress = noteLife;
    request.upload.onprogress = (event) => {
      if (!onSent) return; // a short body leaves whether or not anyone reads it
      noteLife();
      onSent(event.loaded);
    };
    request.onloadend = () => {
      endWatch();
      signal?.removeEventListener("abort", abort);
      if (request.status) noteLife();
      if (signal?.aborted) reject(signal.reason);
      else if (request.status) resolve();
      else reject(new ApiError(0, "Unreachable", `The gateway does not answer.${doubt}`));
    };
    request.send(body);
  });
}

/**
 * Throws an ApiError unless the reply is a 2xx.
 * @param {string} method
 * @param {string} path percent-encoded
 * @param {Options} options
 */
export async function send(method, path, options = {}) {
  const { query, headers = {}, body = "", service, signer = session() } = options;
  const { onlyReads = method === "GET" || method === "HEAD" } = options;
  const usesSession = options.signer === undefined;
  if (usesSession) endSessionIfOver();
  const signable = { method, path, query, service, time: now() };
  const signed = signer && sign(signer, signable, headers, await hashBody(body));

  const request = new XMLHttpRequest();
  const search = encodeQuery(query);
  request.open(method, search ? `${path}?${search}` : path);
  request.timeout = options.timeoutMs ?? (onlyReads ? READ_TIMEOUT_MS : 0);
  if (options.isBinary) request.overrideMimeType("text/plain; charset=x-user-defined");
  const all = { "cache-control": "no-cache", ...headers, ...signed };
  for (const [name, value] of Object.entries(all)) request.setRequestHeader(name, value);
  await exchange(request, { ...options, onlyReads });

  noteTime(request.getResponseHeader("date"));
  if (request.status < 300) return request;
  const error = errorOf(request);
  if (usesSession && hasCode(error, "ExpiredToken")) endSession(EXPIRED);
  if (usesSession && hasCode(error, ...ENDED_KEY_CODES)) endSession(REVOKED);
  throw error;
}
