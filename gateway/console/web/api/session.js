// Who is signed in. It lasts as long as the tab, and never holds the secret key itself.

const STORAGE_KEY = "stripestore.signed-in";
const FAREWELL_KEY = "stripestore.farewell";

/** @type {Session | null} */
let current = JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "null");

export function isSignedIn() {
  return current !== null;
}

export function session() {
  if (!current) throw new Error("You are not signed in.");
  return current;
}

/**
 * For an action that names no bucket. Those that do are in rightsIn().
 * @param {string} action such as admin:DrainNode
 */
export function may(action) {
  return session().caller.actions.includes(action);
}

/** @param {Session} started */
export function startSession(started) {
  current = started;
  sessionStorage.setItem(STORAGE_KEY, JSON.stringify(started));
}

/**
 * Loading the page again drops everything that the key has seen or started.
 * @param {string} reason for the sign-in page to show
 */
export function endSession(reason) {
  if (sessionStorage.getItem(STORAGE_KEY) === null) return;
  sessionStorage.removeItem(STORAGE_KEY);
  sessionStorage.setItem(FAREWELL_KEY, reason);
  location.reload();
}

/** Why the last session ended. It is told once. */
export function takeFarewell() {
  const reason = sessionStorage.getItem(FAREWELL_KEY);
  sessionStorage.removeItem(FAREWELL_KEY);
  return reason;
}
