// Who is signed in. It lasts as long as the tab, and never holds the secret key itself.

const STORAGE_KEY = "stripestore.session";

/** @type {Session | null} */
let current = JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "null");

export function isSignedIn() {
  return current !== null;
}

export function session() {
  if (!current) throw new Error("You are not signed in.");
  return current;
}

/** Whether the key may look at the cluster. */
export function canInspect() {
  return session().role !== "user";
}

/** Whether it may change the cluster. */
export function canAdminister() {
  return session().role === "admin";
}

/** Whether it may change buckets and objects, for all that the console knows. */
export function canWrite() {
  return session().role !== "viewer";
}

/** @param {Session} started */
export function startSession(started) {
  current = started;
  sessionStorage.setItem(STORAGE_KEY, JSON.stringify(started));
}

/** Loading the page again drops everything that the key has seen or started. */
export function endSession() {
  sessionStorage.removeItem(STORAGE_KEY);
  location.reload();
}
