import { windowEndMs, windowStartMs } from '../window.js';
import type { AlgorithmEntry } from './algorithm.js';
import { FIXED_WINDOW } from './fixed-window.lua.js';

/** Counts from zero in each window. `adjacent` is credit that is owed to the next one. */
export const fixedWindow: AlgorithmEntry = {
  tag: 'f',
  shapeCode: 0,
  hasWindows: true,
  resetsAtEdge: true,
  hasBurst: false,
  lua: FIXED_WINDOW,

  advance({ limit, counter }, timeMs) {
    const startMs = windowStartMs(limit, timeMs);
    if (counter.atMs >= startMs) return;
    counter.used = windowEndMs(limit, counter.atMs) === startMs ? counter.adjacent : 0;
    counter.adjacent = 0;
  },

  carried: () => 0,

  shortfallMs({ limit, counter }, cost, capacity) {
    const endMs = windowEndMs(limit, counter.atMs);
    return (counter.adjacent + cost > capacity ? windowEndMs(limit, endMs) : endMs) - counter.atMs;
  },

  // A new window would forgive credit spent past the limit, so it is owed there too.
  placeCredit({ limit, counter }, tokens) {
    const overdrawn = Math.max(0, Math.min(tokens, counter.used - limit.capacity));
    counter.adjacent = Math.min(limit.capacity, counter.adjacent + overdrawn);
  },

  usageExpiryMs({ limit, counter }) {
    const endMs = windowEndMs(limit, counter.atMs);
    return counter.adjacent > 0 ? windowEndMs(limit, endMs) : endMs;
  },
};
