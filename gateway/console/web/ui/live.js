// Keeps a page up to date: after each change that is made from it, and for some also by the clock.

import { h } from "./dom.js";
import { explain } from "./toast.js";

const INTERVAL_MS = 1000;

/** Says that what the page shows is old. The shell has it above every page. */
export const staleNotice = h("p", { class: "stale", role: "alert" });

const changes = new EventTarget();

/** Has the page that is showing read again what it shows. */
export function noteChange() {
  changes.dispatchEvent(new Event("change"));
}

/**
 * Runs `refresh` now and after each change, one run at a time. Only the first failure is thrown;
 * after a later one it shows a notice, and tries again until that is past.
 * @param {AbortSignal} signal
 * @param {() => Promise<unknown>} refresh
 * @param {boolean} isLive also runs it every second, or less often if it is slow, while the tab shows
 */
export async function keepFresh(signal, refresh, isLive = false) {
  let isDue = false;
  let wake = () => {};
  const onChange = () => {
    isDue = true;
    wake();
  };
  changes.addEventListener("change", onChange, { signal });
  await refresh();
  let freshAt = new Date();

  const runAgain = async () => {
    isDue = false;
    try {
      await refresh();
      freshAt = new Date();
      if (!signal.aborted) staleNotice.textContent = "";
    } catch (error) {
      const notice = `${explain(error)} This is how things were at ${freshAt.toLocaleTimeString()}. Trying again…`;
      if (!signal.aborted && staleNotice.textContent !== notice) staleNotice.textContent = notice;
    }
  };
  const follow = async () => {
    for (let tookMs = 0; !signal.aborted; ) {
      if (!isDue) {
        await new Promise((resolve) => {
          wake = () => resolve(null);
          setTimeout(resolve, Math.max(INTERVAL_MS, tookMs));
        });
      }
      const started = performance.now();
      const isWanted = isLive || staleNotice.textContent !== "";
      if (!signal.aborted && (isDue || (isWanted && !document.hidden))) await runAgain();
      tookMs = staleNotice.textContent ? 0 : performance.now() - started;
    }
  };
  void follow();
}

/**
 * @param {AbortSignal} signal
 * @param {() => Promise<unknown>} refresh
 */
export function live(signal, refresh) {
  return keepFresh(signal, refresh, true);
}
