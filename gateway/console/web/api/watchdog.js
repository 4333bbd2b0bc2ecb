// Tells a slow request from a gateway that has stopped. When no request has moved for a while, it
// asks for the console's own page, which waits for nothing but the gateway.

const QUIET_MS = 2000;
const PROBE_MS = 3000;

/** What to call after each probe that fails. @type {Set<() => void>} */
const watched = new Set();
let signsOfLife = 0;
let isWatching = false;

export function noteLife() {
  signsOfLife++;
}

function probe() {
  const options = { method: "HEAD", signal: AbortSignal.timeout(PROBE_MS) };
  return fetch("./", { ...options, cache: "no-store" }).then(noteLife, () => null);
}

async function keepWatch() {
  isWatching = true;
  while (watched.size > 0) {
    const before = signsOfLife;
    await new Promise((resolve) => setTimeout(resolve, QUIET_MS));
    const waiting = [...watched];
    if (signsOfLife === before && waiting.length > 0) await probe();
    if (signsOfLife === before) for (const onSilence of waiting) onSilence();
  }
  isWatching = false;
}

/**
 * @param {() => void} onSilence
 * @returns {() => void} ends the watch
 */
export function watch(onSilence) {
  watched.add(onSilence);
  if (!isWatching) void keepWatch();
  return () => watched.delete(onSilence);
}
