import { isRejected, roleOf } from '../../counting/charge.js';
import type { Role } from '../../model/charge.js';
import { type Cost, partOf } from '../../model/cost.js';
import { replacerOf } from '../../model/replaces.js';
import type { OutagePolicy } from '../../waiting/outage.js';
import type { Decision } from '../api.js';
import type { Account, KnownDescriptor } from './account.js';

/** What one call takes from one account. */
export interface Draw {
  readonly account: Account;
  tokens: number;
  readonly role: Role;
  /** How it would be paid; unset when it cannot be. */
  source: Decision['source'] | undefined;
  /** Its tokens were leased for this very call. */
  wasLeased?: boolean;
}

/** Applies the rules that depend on the whole call, as the server does for a direct one. */
export function drawsOf(keys: readonly KnownDescriptor[], costs: Cost): Draw[] {
  const mayReplace = keys.some(({ terms }) => terms && terms.replaces.length > 0);
  const rules = mayReplace
    ? keys.map(({ terms }) => terms && { ...terms, unlimited: terms.kind === 'unlimited' })
    : [];
  const isReplaced = (key: KnownDescriptor) => {
    const rule = rules[keys.indexOf(key)];
    return rule !== undefined && replacerOf(rule, rules) >= 0;
  };
  // A key that is only guessed to be unlimited is still counted, in case it is not.
  const counts = (key: KnownDescriptor, index: number) =>
    (key.terms?.kind === 'limited' || key.confirmedAtMs < 0) &&
    !isReplaced(key) &&
    (costs === 0 || partOf(costs, index) > 0);
  const quotaPasses = keys.some(
    (key, index) => key.terms?.quota && (key.terms.shadow || !counts(key, index)),
  );
  const draws: Draw[] = [];
  for (const [index, key] of keys.entries()) {
    if (!counts(key, index)) continue;
    const { account, terms } = key;
    const cost = partOf(costs, index);
    const role = roleOf(terms?.shadow === true, terms?.quota === true, quotaPasses);
    const same = draws.find((draw) => draw.account === account);
    if (same) same.tokens += cost;
    else draws.push({ account, tokens: cost, role, source: undefined });
  }
  return draws;
}

export function shortfallOf({ account, tokens }: Draw): number {
  return tokens - account.pool.tokens;
}

export function rejects(draws: readonly Draw[], isOver: (draw: Draw) => boolean): boolean {
  return isRejected(draws, (index) => isOver(draws[index] as Draw));
}

const BY_CERTAINTY: readonly Decision['source'][] = ['fallback', 'credit', 'server', 'pool'];

export const NO_LIMIT = {
  allowed: true,
  limit: Number.POSITIVE_INFINITY,
  remaining: Number.POSITIVE_INFINITY,
  retryAfterMs: 0,
  resetMs: 0,
};

/** Spends on every draw that can be paid, or on none. `origin` says how the facts at hand were come by. */
export function conclude(draws: readonly Draw[], origin: Decision['source'], nowMs: number): Decision {
  const unpaid = draws.filter(({ source }) => !source);
  for (const { account, tokens } of unpaid) account.refused += tokens;
  if (rejects(draws, ({ source }) => !source)) {
    for (const { account, tokens, source, wasLeased } of draws)
      if (source) account.policy.noteUnused(tokens, wasLeased ? tokens : 0);
    const enforced = unpaid.filter(({ role }) => role === 'enforced');
    const denials = (enforced.length > 0 ? enforced : unpaid.filter(({ role }) => role === 'quota'))
      .map((draw) => draw.account.deny(shortfallOf(draw), origin, nowMs))
      .sort((a, b) => a.retryAfterMs - b.retryAfterMs);
    // Every enforced limit must have room, but one quota is enough.
    return denials.at(enforced.length > 0 ? -1 : 0) as Decision;
  }
  let source = origin === 'fallback' ? 'pool' : origin;
  let binding: Decision | undefined;
  for (const draw of draws) {
    const { account } = draw;
    const uncovered = draw.source ? account.pool.spend(draw.tokens) : 0;
    if (draw.source === 'credit') account.debt += uncovered;
    else account.spendFallback(uncovered);
    const decides = draw.source && draw.role !== 'advisory';
    const weakest =
      decides && BY_CERTAINTY.find((candidate) => candidate === draw.source || candidate === source);
    if (weakest) source = weakest as typeof source;
    const decision = account.allow(source, nowMs);
    if (!binding || decision.remaining < binding.remaining) binding = decision;
  }
  return { ...(binding ?? NO_LIMIT), source };
}

/** How a draw can be paid with no word from the store. Leases are still good; past them, the policy decides. */
export function sourceInOutage(draw: Draw, policy: OutagePolicy, nowMs: number): Draw['source'] {
  const { account } = draw;
  account.expire(nowMs);
  const earned =
    policy === 'local' &&
    nowMs >= account.pausedUntilMs &&
    account.fallbackTokens(draw.tokens, nowMs) >= shortfallOf(draw);
  if (shortfallOf(draw) <= 0) return 'pool';
  return earned || policy === 'allow' ? 'fallback' : undefined;
}

/** A refusal by a counter that the store has failed must not look like the store's own. */
export function originOf(draws: readonly Draw[], usual: Decision['source']): Decision['source'] {
  return draws.some(({ account, source }) => !source && account.failedAtMs !== undefined)
    ? 'fallback'
    : usual;
}
