import { steadyPace } from '../../counting/pace.js';
import { DEFAULT_ALGORITHM, UNIT_MS } from '../../model/limit.js';
import type { LimitOverride } from '../api.js';
import type { Path } from '../descriptors.js';
import type { Account, KnownDescriptor } from './account.js';
import { DescriptorIndex } from './descriptor-index.js';
import type { Guess } from './policy.js';

/** Enough for a limit on each unit and one that is changing. Past it, the oldest is forgotten. */
export const MAX_OVERRIDES_A_PATH = 8;

export function hasOverride({ descriptor: { override } }: KnownDescriptor, limit: LimitOverride): boolean {
  return override?.requests === limit.requests && override?.unit === limit.unit;
}

/** What is known to be spent on an account's counter. */
function usageOf({ key, lastLease, inheritedUsage, owed, pool }: Account, nowMs: number): number {
  const requests = key.descriptor.override?.requests ?? 0;
  if (!lastLease) return inheritedUsage + owed;
  const stands = nowMs < lastLease.receivedAtMs + lastLease.resetMs;
  // A limit that is spent hides any usage beyond it.
  const used = Math.max(
    requests - lastLease.remaining - pool.tokens,
    lastLease.remaining > 0 ? 0 : inheritedUsage,
  );
  return owed + (stands ? used : 0);
}

/** `before` is the same counter under other amounts, whose usage counts, or every change of a limit would bring new credit. */
export function usageAmong(before: readonly KnownDescriptor[], nowMs: number): number {
  return Math.max(0, ...before.map(({ account }) => usageOf(account, nowMs)));
}

/** An override is known before the server is asked. */
export function guessOf({ requests, unit }: LimitOverride, usage: number): Guess {
  const room = Math.max(0, requests - usage);
  const perSecond = (requests * 1000) / UNIT_MS[unit];
  const times = { lifeMs: 1000, resetMs: 0, retryMs: 0, sentAtMs: 0, receivedAtMs: 0 };
  const tokens = { limit: requests, capacity: room, remaining: 0, spare: 0, need: 1 };
  const pace = { ...steadyPace(perSecond), sharePerSecond: perSecond, clients: 1 };
  // Other processes may be meeting the same key just now, so at most half is borrowed.
  return { lastLease: { algorithm: DEFAULT_ALGORITHM, ...pace, ...times, ...tokens }, credit: room / 2 };
}

/** The known descriptors that carry an override: for one path, one for each limit that was given. */
export class Overrides {
  readonly #index = new DescriptorIndex<readonly KnownDescriptor[]>();

  /** The hot path. One that has given way to another limit is left to the table. */
  findByFields(fields: Readonly<Record<string, unknown>>, limit: LimitOverride): KnownDescriptor | undefined {
    return this.#index.findByFields(fields)?.find((key) => hasOverride(key, limit) && !key.account.retired);
  }

  /** Oldest first. */
  at(path: Path): readonly KnownDescriptor[] {
    return this.#index.find(path) ?? [];
  }

  add(key: KnownDescriptor): void {
    this.#index.add(key.path, [...this.at(key.path), key]);
  }

  delete(key: KnownDescriptor): void {
    const others = this.at(key.path).filter((other) => other !== key);
    if (others.length > 0) this.#index.add(key.path, others);
    else this.#index.delete(key.path);
  }
}
