// Keeps a part of a page up to date.

import { h } from "./dom.js";
import { explain } from "./toast.js";

const INTERVAL_MS = 1000;

/** Says that what the page shows is old. The shell has it above every page. */
export const staleNotice = h("p", { class: "stale", role: "alert" });

/**
 * Runs `refresh` now and then every second, or less often if it is slow, and not while the tab is
 * hidden. Only the first failure is thrown; the others show as a notice.
 * @param {AbortSignal} signal
 * @param {() => Promise<void>} refresh
 */
export async function live(signal, refresh) {
  await refresh();
  let freshAt = new Date();

  const tick = async () => {
    const started = performance.now();
    if (signal.aborted) return;
    try {
      if (!document.hidden) {
        await refresh();
        freshAt = new Date();
        staleNotice.textContent = "";
      }
    } catch (error) {
      const notice = `${explain(error)} This is how things were at ${freshAt.toLocaleTimeString()}.`;
      if (!signal.aborted && staleNotice.textContent !== notice) staleNotice.textContent = notice;
    }
    setTimeout(tick, Math.max(INTERVAL_MS, performance.now() - started));
  };
  setTimeout(tick, INTERVAL_MS);
}
