import type { Timer } from '../../base/clock.js';
import type { TokenwellError } from '../../base/errors.js';
import { algorithmOf } from '../../counting/algorithms/table.js';
import { outageRate } from '../../counting/pace.js';
import type { CallDescriptor } from '../../model/call.js';
import type { RuleTerms } from '../../model/service.js';
import type { Decision } from '../api.js';
import type { Path } from '../descriptors.js';
import type { Settings } from '../settings.js';
import { AdaptivePolicy } from './adaptive-policy.js';
import { ClassicPolicy } from './classic-policy.js';
import type { Guess, LastLease, Ledger, Policy } from './policy.js';
import { Pool } from './pool.js';

/** One descriptor that the limiter has seen. */
export class KnownDescriptor {
  readonly path: Path;
  readonly descriptor: CallDescriptor;
  /** Its own, or one that it shares with other descriptors of the same counter. */
  account: Account;
  /** A guess until `confirmedAtMs` is set. */
  terms: RuleTerms | undefined;
  confirmedAtMs = Number.NEGATIVE_INFINITY;
  /** Until then its terms need no second look, and an allowed call can skip all but the pool. */
  trustedUntilMs = 0;
  /** Since the last sweep for idle keys. */
  used = true;

  constructor(path: Path, descriptor: CallDescriptor, settings: Settings) {
    this.path = path;
    this.descriptor = descriptor;
    this.account = new Account(this, settings);
  }
}

/** How a refill ended, for those who waited on it. */
export interface RefillEnd {
  readonly fault?: TokenwellError | undefined;
  /** The accounts that it left with less than their takers wanted. */
  readonly short: ReadonlySet<Account>;
}

/** A `take` that waits for a refill. */
export interface Taker {
  readonly tokens: number;
  wake(end: RefillEnd): void;
}

/** This process's dealings with one counter. */
export class Account implements Ledger {
  /** The descriptor in whose name it is refilled. */
  readonly key: KnownDescriptor;
  readonly pool = new Pool();
  readonly policy: Policy;
  requests = 0;
  demanded = 0;
  debt = 0;
  refused = 0;
  lastLease: LastLease | undefined;
  guess: Guess | undefined;
  /** Queued or in flight. There is never more than one refill. */
  refilling = false;
  /** What was known to be spent on the counter, under other overrides, when this account was opened. */
  inheritedUsage = 0;
  refillTimer: Timer | undefined;
  reviewTimer: Timer | undefined;
  spentUntilMs = 0;
  hearsNews = false;
  /** Its name in the news, once that has been needed. */
  spentId: string | undefined;
  #freedAtMs = 0;
  takers: Taker[] = [];
  retired = false;
  pausedUntilMs = 0;
  /** From then on the server knows of the pause, and its answers tell whether that was lifted. */
  pauseToldAtMs = 0;
  /** Set while the server answers, but its store fails this counter. */
  failedAtMs: number | undefined;
  /** A local bucket that stands in for the server. */
  #fallback: { tokens: number; spent: number; atMs: number } | undefined;

  constructor(key: KnownDescriptor, settings: Settings) {
    this.key = key;
    this.policy =
      settings.strategy === 'classic'
        ? new ClassicPolicy(this, settings)
        : new AdaptivePolicy(this, settings);
  }

  get owed(): number {
    return this.debt + this.policy.reported;
  }

  get awaited(): number {
    return this.takers.reduce((sum, { tokens }) => sum + tokens, 0);
  }

  setLastLease(lastLease: LastLease | undefined): void {
    const isLifted =
      lastLease &&
      lastLease.sentAtMs >= this.pauseToldAtMs &&
      lastLease.receivedAtMs + lastLease.retryMs < this.pausedUntilMs;
    if (isLifted) this.pausedUntilMs = 0;
    this.lastLease = lastLease;
    this.guess = undefined;
    this.#fallback = undefined;
  }

  expire(nowMs: number): void {
    this.policy.noteExpired(this.pool.expire(nowMs));
  }

  /** The counter was said at this time to have room again, which voids a refusal from before. */
  noteFreed(atMs: number): void {
    const { lastLease } = this;
    if (!lastLease || atMs <= Math.max(lastLease.receivedAtMs, this.#freedAtMs)) return;
    this.#freedAtMs = atMs;
    this.lastLease = {
      ...lastLease,
      retryMs: 0,
      spare: Math.max(lastLease.spare, Math.min(lastLease.need, lastLease.capacity)),
    };
    this.policy.noteFreed();
  }

  /** Whether the server's last answer said that there would be nothing yet. */
  isSpent(nowMs: number): boolean {
    return this.lastLease !== undefined && nowMs < this.lastLease.receivedAtMs + this.lastLease.retryMs;
  }

  /** Whether the server is known to have too little, so that asking again is pointless. */
  refuses(shortfall: number, nowMs: number, justFellShort: boolean): boolean {
    const { lastLease } = this;
    if (nowMs < Math.min(this.pausedUntilMs, this.pauseToldAtMs)) return true;
    if (!lastLease || shortfall < lastLease.need) return false;
    return justFellShort || (nowMs < this.policy.quietUntilMs && shortfall > lastLease.spare);
  }

  /** Tokens that this process's last share has earned in an outage; infinite when no share is known. */
  fallbackTokens(cost: number, nowMs: number): number {
    const lastLease = this.lastLease ?? this.guess?.lastLease;
    if (!lastLease) return Number.POSITIVE_INFINITY;
    const { spare, clients, capacity, sharePerSecond, perSecond, headroom } = lastLease;
    this.#fallback ??= this.guess
      ? { tokens: Math.max(Math.min(1, capacity), this.guess.credit) - this.owed, spent: 0, atMs: nowMs }
      : { tokens: spare / clients - this.owed, spent: 0, atMs: lastLease.receivedAtMs + lastLease.retryMs };
    const bucket = this.#fallback;
    if (nowMs > bucket.atMs) {
      const share = perSecond > 0 ? sharePerSecond / perSecond : 0;
      const rate = share * outageRate({ ...lastLease, headroom: share * headroom }, bucket.spent);
      // It can hold any cost that the limit can, or a costly call would never pass.
      const most = Math.max(Math.min(Math.max(1, cost), capacity), capacity / clients);
      bucket.tokens = Math.min(most, bucket.tokens + (rate * (nowMs - bucket.atMs)) / 1000);
      bucket.atMs = nowMs;
    }
    return bucket.tokens;
  }

  spendFallback(tokens: number): void {
    if (!this.#fallback) return;
    this.#fallback.tokens -= tokens;
    this.#fallback.spent += tokens;
  }

  allow(source: Decision['source'], nowMs: number): Decision {
    const { lastLease } = this;
    if (!lastLease) {
      const limit = this.guess?.lastLease?.limit ?? Number.POSITIVE_INFINITY;
      return {
        allowed: true,
        limit,
        remaining: Math.max(0, limit - this.owed),
        retryAfterMs: 0,
        resetMs: 0,
        source,
      };
    }
    const remaining = Math.max(0, lastLease.remaining + this.pool.tokens - this.owed);
    const resetMs = Math.max(0, Math.ceil(lastLease.receivedAtMs + lastLease.resetMs - nowMs));
    return { allowed: true, limit: lastLease.limit, remaining, retryAfterMs: 0, resetMs, source };
  }

  deny(shortfall: number, source: Decision['source'], nowMs: number): Decision {
    const { lastLease } = this;
    let readyAtMs = Math.max(this.pausedUntilMs, this.spentUntilMs, this.policy.quietUntilMs);
    if (lastLease) {
      const { receivedAtMs, retryMs, resetMs, need, sharePerSecond } = lastLease;
      const due = algorithmOf(lastLease).hasWindows ? 0 : need;
      const missing = Math.max(0, shortfall + this.owed - Math.max(due, lastLease.spare));
      const steady = !algorithmOf(lastLease).resetsAtEdge && sharePerSecond > 0;
      const laterMs = steady ? retryMs + (1000 * missing) / sharePerSecond : Math.max(retryMs, resetMs);
      // A fixed window with tokens left refuses only until the refill is back.
      const soon = !steady && retryMs === 0 && shortfall <= lastLease.remaining;
      readyAtMs = Math.max(
        readyAtMs,
        soon ? nowMs + receivedAtMs - lastLease.sentAtMs : receivedAtMs + laterMs,
      );
    }
    const retryAfterMs = Math.max(1, Math.ceil(readyAtMs - nowMs));
    const limit = (lastLease ?? this.guess?.lastLease)?.limit ?? Number.POSITIVE_INFINITY;
    return { allowed: false, limit, remaining: 0, retryAfterMs, resetMs: retryAfterMs, source };
  }
}
