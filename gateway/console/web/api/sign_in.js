// Checks a key, and finds out what it may do.

import { adminGet } from "./admin.js";
import { hasCode, learnTime, now } from "./http.js";
import { session, startSession } from "./session.js";
import { signingKeys } from "./sigv4.js";

export const SESSION_S = 12 * 3600;

/**
 * @param {string} accessKey
 * @param {string} secret
 * @param {string} [sessionToken] of a temporary key
 */
export async function signIn(accessKey, secret, sessionToken) {
  const wrongKey = new Error("That access key and secret key do not match.");
  if (!/^[\w.@-]+$/.test(accessKey)) throw wrongKey;
  if (/[^\w+/=]/.test(sessionToken ?? "")) throw new Error("The session token is malformed.");

  await learnTime();
  const latest = now() + SESSION_S * 1000;
  const signer = { accessKey, sessionToken, signingKeys: signingKeys(secret, [now(), latest]) };
  const caller = await adminGet("caller", { signer }).catch((error) => {
    throw hasCode(error, "InvalidAccessKeyId", "SignatureDoesNotMatch") ? wrongKey : error;
  });
  startSession({ ...signer, expiresAt: Math.min(latest, caller.expires_at || latest), caller });
}

/** Its policies may have changed since. If the gateway does not say, the page will tell why. */
export async function refreshRights() {
  const caller = await adminGet("caller").catch(() => null);
  if (caller && now() <= session().expiresAt) startSession({ ...session(), caller });
}
