import { invalidArgument } from '../base/errors.js';
import { type Cost, isList } from '../model/cost.js';
import type { Target } from '../model/service.js';
import type { Key } from '../model/store.js';
import { type Context, isShadow } from './context.js';
import type { Resolved } from './resolve.js';

/** The descriptors of a call that draw on one key, by their places in it. */
export interface Drawers {
  readonly item: Resolved;
  readonly descriptors: readonly number[];
}

export interface CallLane {
  readonly key: Key;
  readonly descriptors: readonly number[];
}

export function drawersOf(resolved: readonly Resolved[]): Drawers[] {
  const byKey = new Map<string, Drawers>();
  resolved.forEach((item, index) => {
    byKey.set(item.key.id, { item, descriptors: [...(byKey.get(item.key.id)?.descriptors ?? []), index] });
  });
  return [...byKey.values()];
}

/** The distinct keys that a waiter waits on. A shadow rule's limits make nobody wait. */
export function lanesOf(resolved: readonly Resolved[], context: Context): CallLane[] {
  return drawersOf(resolved).map(({ item, descriptors }) => ({
    key: isShadow(item, context) ? { id: item.key.id, limits: [] } : item.key,
    descriptors,
  }));
}

export function checkCosts({ descriptors }: Target, costs: readonly Cost[]): void {
  for (const cost of costs) {
    if (isList(cost) && cost.length !== descriptors.length)
      throw invalidArgument(`a list of ${cost.length} costs does not fit ${descriptors.length} descriptors`);
  }
}
