import { steadyPace } from '../../counting/pace.js';
import type { Status } from '../../model/call.js';
import { MAX_UINT32 } from '../../model/limit.js';
import type { DescriptorTerms } from '../../model/service.js';

/** Such a server rounds a reset up to whole seconds, so a window may end this much sooner than it says. */
export const RESET_ROUNDING_MS = 1000;
/** In that last second a lease still lasts long enough to be worth its call. */
const SHORTEST_LIFE_MS = 250;
/** It knows nothing of other clients, so only this part of what is left counts as spare. */
const SPARE_FRACTION = 1 / 4;

/** The terms that can be read from the status of a server without the extension. */
export function plainTerms(status: Status, depth: number): DescriptorTerms {
  const { limit, remaining, resetMs } = status;
  const rule = {
    rule: '',
    counter: '',
    patterns: Array(depth).fill('*'),
    shared: [],
    shadow: false,
    quota: false,
    names: [],
    replaces: [],
  };
  if (!limit && !status.over) return { ...rule, kind: remaining === MAX_UINT32 ? 'unlimited' : 'unmatched' };
  const capacity = limit?.requests ?? 1;
  const perSecond = (capacity * 1000) / (limit?.windowMs || resetMs || 1000);
  const lease = {
    algorithm: 'fixed_window',
    ...steadyPace(perSecond),
    ...{ capacity, sharePerSecond: perSecond, clients: 1, resetMs: resetMs || 1000 },
    lifeMs: Math.max(SHORTEST_LIFE_MS, resetMs - RESET_ROUNDING_MS),
    spare: Math.ceil(remaining * SPARE_FRACTION),
    retryMs: remaining > 0 ? 0 : resetMs,
  } as const;
  return { ...rule, rule: `${capacity}/${limit?.windowMs}`, kind: 'limited', lease };
}
