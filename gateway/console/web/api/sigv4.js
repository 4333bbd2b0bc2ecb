// AWS Signature Version 4, for this page's own host.

import { fromHex, hmac, sha256, toHex } from "./sha256.js";

const ALGORITHM = "AWS4-HMAC-SHA256";
const REGION = "us-east-1"; // a gateway takes any
const SERVICES = ["s3", "iam"];

/**
 * @typedef {Pick<Session, "accessKey" | "sessionToken" | "signingKeys">} Signer
 * @typedef {{method: string, path: string, query?: Query, time: number, service?: string}} Signable
 */

/** @param {string} text */
export function encode(text) {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

/** @param {Query} query */
export function encodeQuery(query = {}) {
  return Object.keys(query)
    .sort()
    .flatMap((name) => (query[name] === undefined ? [] : `${name}=${encode(query[name])}`))
    .join("&");
}

/** @param {number} time */
function timestamp(time) {
  return new Date(time).toISOString().replace(/[-:]|\.\d+/g, "");
}

/** @param {Pick<Signable, "time" | "service">} request */
function scopeOf({ time, service = "s3" }) {
  return [timestamp(time).slice(0, 8), REGION, service, "aws4_request"].join("/");
}

/**
 * The keys, in hex and by scope, that sign on the days of `times`. The secret cannot be worked out
 * from them.
 * @param {string} secret
 * @param {number[]} times
 */
export function signingKeys(secret, times) {
  const scopes = times.flatMap((time) => SERVICES.map((service) => scopeOf({ time, service })));
  const first = new TextEncoder().encode(`AWS4${secret}`);
  return Object.fromEntries(
    scopes.map((scope) => [scope, toHex(scope.split("/").reduce(hmac, first))]),
  );
}

/**
 * @param {Signer} signer
 * @param {Signable} request
 * @param {Record<string, string>} headers in order of their names
 * @param {string} bodyHash
 */
function signature(signer, request, headers, bodyHash) {
  const { method, path, query, time } = request;
  const scope = scopeOf(request);
  const lines = Object.entries(headers).map(([name, value]) => `${name}:${value}\n`);
  const names = Object.keys(headers).join(";");
  const canonical = [method, path, encodeQuery(query), lines.join(""), names, bodyHash].join("\n");
  const text = [ALGORITHM, timestamp(time), scope, toHex(sha256(canonical))].join("\n");
  return toHex(hmac(fromHex(signer.signingKeys[scope] ?? ""), text));
}

/**
 * @param {Signer} signer
 * @param {Signable} request
 * @param {Record<string, string>} given headers, in lower case
 * @param {string} bodyHash
 * @returns {Record<string, string>} the headers to add
 */
export function sign(signer, request, given, bodyHash) {
  /** @type {Record<string, string>} */
  const added = { "x-amz-content-sha256": bodyHash, "x-amz-date": timestamp(request.time) };
  if (signer.sessionToken) added["x-amz-security-token"] = signer.sessionToken;
  const own = Object.entries({ ...given, ...added }).filter(([name]) => name.startsWith("x-amz-"));
  const signed = {
    host: location.host,
    ...Object.fromEntries(own.sort(([a], [b]) => (a < b ? -1 : 1))),
  };
  const parts = [
    `Credential=${signer.accessKey}/${scopeOf(request)}`,
    `SignedHeaders=${Object.keys(signed).join(";")}`,
    `Signature=${signature(signer, request, signed, bodyHash)}`,
  ];
  return { ...added, authorization: `${ALGORITHM} ${parts.join(", ")}` };
}

/**
 * @param {Signer} signer
 * @param {Signable} request
 * @param {number} lifetimeS
 */
export function presign(signer, request, lifetimeS) {
  const query = {
    ...request.query,
    "X-Amz-Algorithm": ALGORITHM,
    "X-Amz-Credential": `${signer.accessKey}/${scopeOf(request)}`,
    "X-Amz-Date": timestamp(request.time),
    "X-Amz-Expires": String(lifetimeS),
    "X-Amz-Security-Token": signer.sessionToken,
    "X-Amz-SignedHeaders": "host",
  };
  const headers = { host: location.host };
  const signed = signature(signer, { ...request, query }, headers, "UNSIGNED-PAYLOAD");
  return `${location.origin}${request.path}?${encodeQuery(query)}&X-Amz-Signature=${signed}`;
}
