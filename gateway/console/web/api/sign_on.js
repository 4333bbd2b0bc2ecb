// Gets a temporary key from STS: with a directory's password, or by OIDC's code flow.
// gateway/console/sign_on.h describes the gateway's part.

import { hasCode, send } from "./http.js";
import { ACCOUNT_ARN, FORM } from "./iam.js";
import { sha256, toBase64, toHex } from "./sha256.js";
import { SESSION_S, signIn } from "./sign_in.js";
import { encodeQuery } from "./sigv4.js";
import { childText, rootOf } from "./xml.js";

const STORAGE_KEY = "stripestore.sign-on";
const REDIRECT_URI = `${location.origin}/_console/`;

/**
 * @typedef {{issuer: string, client_id: string, role: string, scopes: string}} Provider
 * @typedef {{ldap: boolean, ldap_over_http: boolean, oidc?: Provider}} Ways
 * @typedef {{provider: Provider, state: string, nonce: string, verifier: string, page: string}} Attempt
 */

/**
 * @param {string} path
 * @param {object} [values] make it a POST
 */
async function askGateway(path, values) {
  const options = { signer: null, onlyReads: true, body: values && JSON.stringify(values) };
  const reply = await send(values ? "POST" : "GET", `/_console/sign-on${path}`, options);
  return JSON.parse(reply.responseText);
}

/** @returns {Promise<Ways>} */
export function offeredWays() {
  return askGateway("");
}

/** @param {Query} parameters of a call to STS */
async function takeRole(parameters) {
  /** @param {string} [seconds] */
  const call = (seconds) => {
    const body = encodeQuery({ ...parameters, DurationSeconds: seconds });
    return send("POST", "/", { signer: null, onlyReads: true, headers: FORM, body });
  };
  // A role that allows no session this long gives its default.
  const reply = await call(String(SESSION_S)).catch((error) => {
    if (hasCode(error, "ValidationError")) return call();
    throw error;
  });
  /** @param {string} name */
  const given = (name) => childText(rootOf(reply), `* > Credentials > ${name}`);
  await signIn(given("AccessKeyId"), given("SecretAccessKey"), given("SessionToken"));
}

/**
 * @param {string} name
 * @param {string} password
 */
export function signOnToDirectory(name, password) {
  const action = "AssumeRoleWithLDAPIdentity";
  return takeRole({ Action: action, LDAPUsername: name, LDAPPassword: password }).catch((error) => {
    throw new Error(error.message.replace("LDAPUsername and LDAPPassword", "name and password"));
  });
}

function unguessable() {
  return toHex(crypto.getRandomValues(new Uint8Array(32)));
}

/** @param {Provider} provider */
export async function leaveForProvider(provider) {
  const address = new URL((await askGateway("/start")).authorization_endpoint);
  const [state, nonce, verifier] = Array.from({ length: 3 }, unguessable);
  const challenge = toBase64(sha256(verifier)).replaceAll("+", "-").replaceAll("/", "_");
  const request = {
    response_type: "code",
    client_id: provider.client_id,
    redirect_uri: REDIRECT_URI,
    scope: provider.scopes,
    state,
    nonce,
    code_challenge: challenge.replaceAll("=", ""),
    code_challenge_method: "S256",
  };
  for (const [name, value] of Object.entries(request)) address.searchParams.set(name, value);

  /** @type {Attempt} */
  const attempt = { provider, state, nonce, verifier, page: location.hash };
  sessionStorage.setItem(STORAGE_KEY, JSON.stringify(attempt));
  location.assign(address);
}

/**
 * STS checks the signature, but cannot know which sign-in the token answers.
 * @param {string} token
 * @param {Attempt} attempt
 * @returns {string} a name for the session
 */
function checkToken(token, { provider, nonce }) {
  const text = atob((token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/"));
  const claims = JSON.parse(
    new TextDecoder().decode(Uint8Array.from(text, (byte) => byte.charCodeAt(0))),
  );
  const isOurs = claims.iss === provider.issuer && [claims.aud].flat().includes(provider.client_id);
  if (!isOurs || claims.nonce !== nonce) {
    throw new Error("The provider's token was made for another sign-in. Try again.");
  }
  const name = String(claims.preferred_username ?? claims.email ?? claims.sub);
  return name
    .replace(/[^\w+=,.@-]/g, "_")
    .slice(0, 64)
    .padEnd(2, "_");
}

export function isBackFromProvider() {
  const answer = new URLSearchParams(location.search);
  return answer.has("code") || answer.has("error");
}

/** An attempt is good for one answer, and the code leaves the address and the history at once. */
export async function finishWithProvider() {
  const answer = new URLSearchParams(location.search);
  /** @type {Attempt | null} */
  const attempt = JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "null");
  sessionStorage.removeItem(STORAGE_KEY);
  history.replaceState(null, "", location.pathname + (attempt?.page ?? ""));

  if (!attempt || answer.get("state") !== attempt.state) {
    throw new Error("That sign-in was not begun in this tab. Try again.");
  }
  if (answer.has("error")) {
    throw new Error(`The provider says: ${answer.get("error_description") ?? answer.get("error")}`);
  }
  const { id_token: token } = await askGateway("/token", {
    code: answer.get("code"),
    code_verifier: attempt.verifier,
    redirect_uri: REDIRECT_URI,
  });
  const { role } = attempt.provider;
  await takeRole({
    Action: "AssumeRoleWithWebIdentity",
    RoleArn: role.startsWith("arn:") ? role : `${ACCOUNT_ARN}:role/${role}`,
    RoleSessionName: checkToken(token, attempt),
    WebIdentityToken: token,
  });
}
