// Keeps the screen on while a person who touches no key is using the page.

/**
 * Returns `want(yes)`, which may be called as often as is handy. `onOutcome` is told "kept",
 * "failed" or "off" when that changes. The browser drops the lock with a hidden page, so it is
 * asked for again whenever the page comes back.
 */
export function screenKeeper(onOutcome = () => {}) {
  let wanted = false;
  let lock = null;
  let outcome = "off";
  let turn = Promise.resolve();

  async function settle() {
    const before = outcome;
    if (!wanted) {
      await lock?.release();
      [lock, outcome] = [null, "off"];
    } else if (!document.hidden && (!lock || lock.released)) {
      // Refused when the battery is low, and absent from a plain http page of another computer.
      lock = await navigator.wakeLock?.request("screen").catch(() => null);
      outcome = lock ? "kept" : "failed";
      lock?.addEventListener("release", review);
    }
    if (outcome !== before) onOutcome(outcome);
  }

  function review() {
    turn = turn.then(settle, settle);
  }

  document.addEventListener("visibilitychange", review);
  return (yes) => {
    if (wanted === Boolean(yes)) return;
    wanted = Boolean(yes);
    review();
  };
}
