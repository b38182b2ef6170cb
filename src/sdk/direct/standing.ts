import type { Decision } from '../api.js';
import type { Account } from '../lease/account.js';
import { type Draw, NO_LIMIT, rejects } from '../lease/draws.js';
import type { Leased } from '../plain-server/adapter.js';

/** The server's word on one counter, from a call that leased nothing. */
export interface Standing extends Leased {
  readonly sentAtMs: number;
  readonly receivedAtMs: number;
}

/** A plain server may refuse without saying for how long. */
const DEFAULT_RETRY_MS = 1000;

function retryMsOf({ status, terms }: Standing): number {
  return terms.lease?.retryMs || status.resetMs || DEFAULT_RETRY_MS;
}

/** Puts it in place of what the last lease said, so that `check` and `take` neither refuse nor borrow on that. */
export function remember(account: Account, standing: Standing, leases: boolean): void {
  const { status, terms, sentAtMs, receivedAtMs } = standing;
  const { lease } = terms;
  const known =
    account.lastLease ??
    (lease && {
      ...lease,
      limit: account.key.descriptor.bucket?.maxTokens ?? status.limit?.requests ?? 0,
      // The call showed no demand, so it was given no share.
      sharePerSecond: lease.perSecond / lease.clients,
      sentAtMs,
    });
  if (!known || terms.kind !== 'limited' || sentAtMs < known.sentAtMs) return;
  const { remaining, resetMs } = status;
  const spare = leases ? remaining : (lease?.spare ?? 0);
  const retryMs = remaining > 0 ? 0 : retryMsOf(standing);
  account.setLastLease({ ...known, remaining, spare, need: 1, retryMs, resetMs, sentAtMs, receivedAtMs });
  account.policy.noteStanding();
}

/** `held` is what this process has of the counter, less what it owes. */
export function decisionOn(
  { key }: Account,
  standing: Standing,
  { allowed, held }: { allowed: boolean; held: number },
): Decision {
  const { limit, remaining, resetMs } = standing.status;
  if (standing.terms.kind !== 'limited') return { ...NO_LIMIT, source: 'server' };
  return {
    allowed,
    limit: key.descriptor.bucket?.maxTokens ?? limit?.requests ?? NO_LIMIT.limit,
    remaining: Math.max(0, remaining + held),
    retryAfterMs: allowed ? 0 : retryMsOf(standing),
    resetMs,
    source: 'server',
  };
}

/** The decision on a whole call, from one on each of its draws. */
export function decisionOnAll(draws: readonly Draw[], decisions: readonly Decision[]): Decision {
  const isOver = (draw: Draw) => !decisions[draws.indexOf(draw)]?.allowed;
  if (!rejects(draws, isOver)) {
    const [binding] = decisions.toSorted((a, b) => a.remaining - b.remaining);
    return { source: 'server', ...NO_LIMIT, ...binding, allowed: true, retryAfterMs: 0 };
  }
  const denials = (role: Draw['role']) =>
    decisions
      .filter(({ allowed }, index) => !allowed && draws[index]?.role === role)
      .sort((a, b) => a.retryAfterMs - b.retryAfterMs);
  // Every enforced limit must have room, but one quota is enough.
  return denials('enforced').at(-1) ?? (denials('quota')[0] as Decision);
}
