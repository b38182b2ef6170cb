import { type Clock, repeat, type Timer } from '../base/clock.js';
import type { HealthSettings } from '../config/settings.js';
import type { Store } from '../model/store.js';
import type { Readiness } from './readiness.js';

const INTERVAL_MS = 250;

/** Keeps a replica unready until its store has answered once, or whenever it does not answer. */
export function followStoreHealth(
  store: Store,
  {
    needsStore,
    readiness,
    clock,
  }: Pick<HealthSettings, 'needsStore'> & { readiness: Readiness; clock: Clock },
): Timer {
  const look = () => {
    const passes = needsStore === 'never' || store.status().healthy;
    readiness.set('the store is not answering', !passes);
    if (passes && needsStore !== 'always') timer.cancel();
  };
  const timer = repeat(clock, INTERVAL_MS, look);
  look();
  return timer;
}
