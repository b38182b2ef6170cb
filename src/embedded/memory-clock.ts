import timers from 'node:timers';
import { type Clock, systemClock, type Timer } from '../base/clock.js';

// Taken now, and not from the globals, which a test may have replaced.
const { setTimeout: setRealTimeout, clearTimeout: clearRealTimeout } = timers;

function onRealTimer(delayMs: number, callback: () => void): Timer {
  const timeout = setRealTimeout(callback, delayMs).unref();
  return { cancel: () => clearRealTimeout(timeout) };
}

/** For work that never ends, which would keep a test's `runAllTimers` from ending either. */
export const choreClock: Clock = { ...systemClock, inBackground: onRealTimer };

/** With no I/O to wait for, a call that has room must not wait for a test to advance its timers. */
function inMicrotask(callback: () => void): Timer {
  let cancelled = false;
  // Not queueMicrotask, which Jest replaces.
  void Promise.resolve().then(() => cancelled || callback());
  return {
    cancel() {
      cancelled = true;
    },
  };
}

/** A clock that follows fake timers whenever they are installed, since it asks only the global `Date` and `setTimeout`. */
export function createMemoryClock(): Clock {
  let lastWallMs = Date.now();
  let elapsedMs = 0;
  return {
    wallMs: () => Date.now(),
    monotonicMs() {
      const wallMs = Date.now();
      elapsedMs += Math.max(0, wallMs - lastWallMs);
      lastWallMs = wallMs;
      return elapsedMs;
    },
    after: (delayMs, callback) =>
      delayMs > 0 ? systemClock.after(delayMs, callback) : inMicrotask(callback),
    inBackground: systemClock.inBackground,
    forChore: onRealTimer,
  };
}
