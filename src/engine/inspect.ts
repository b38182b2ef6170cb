import type { DescriptorState, LimitState } from '../model/counter-state.js';
import type { Limit } from '../model/limit.js';
import type { Target } from '../model/service.js';
import type { Key, Store } from '../model/store.js';
import { type Context, isShadow, resolveAll } from './context.js';

async function stateOf(store: Store, key: Key, limit: Limit): Promise<LimitState> {
  // A reading tells of one limit only.
  const alone: Key = { ...key, limits: [limit], ...(key.limits.length > 1 && { partOfList: true }) };
  const [reading] = await store.charge([{ key: alone, cost: 0, role: 'advisory' }]);
  const { name, algorithm, requests, windowMs, capacity } = limit;
  return {
    name,
    algorithm,
    requests,
    windowMs,
    capacity,
    remaining: reading?.room ?? 0,
    resetMs: reading?.resetMs ?? 0,
  };
}

/** Each descriptor's limits and what they have left. It spends nothing and counts no hit. */
export async function inspect(context: Context, target: Target): Promise<DescriptorState[]> {
  return Promise.all(
    resolveAll(context, target).map(async ({ source, rule, key }) => ({
      source,
      rule: rule?.path ?? '',
      shadow: isShadow({ rule }, context),
      limits: await Promise.all(key.limits.map((limit) => stateOf(context.store, key, limit))),
    })),
  );
}

/** Forgets each descriptor's usage, and tells the clients that were waiting or holding back to ask again. */
export async function reset(context: Context, target: Target): Promise<DescriptorState[]> {
  const resolved = resolveAll(context, target);
  await Promise.all(resolved.map(({ key }) => context.store.reset(key)));
  for (const item of resolved) context.news.hasRoom(item);
  await context.store.publish({ kind: 'changed' });
  return inspect(context, target);
}
