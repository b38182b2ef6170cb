import type { LeaseReport } from '../../model/service.js';
import type { Settings } from '../settings.js';
import type { LeaseOutcome, Ledger, Policy, Wants } from './policy.js';

/** As published: the predict window moves on in this many steps. */
const INTERVALS = 20;

/** The prefetch algorithm that Istio's Mixer client published. It reports nothing, and returns nothing. */
export class ClassicPolicy implements Policy {
  readonly reported = 0;
  readonly hasSurplus = false;
  readonly reviewEveryMs = Number.POSITIVE_INFINITY;
  readonly refillsForTerms = false;
  readonly lowWater = Number.POSITIVE_INFINITY;
  readonly creditLine = 0;
  quietUntilMs = 0;
  readonly #ledger: Ledger;
  readonly #settings: Settings;
  /** Requests in each interval of the predict window, oldest first. */
  #intervals: { index: number; count: number }[] = [];
  /** The last grant was full. */
  #open = true;
  #amount = 0;
  #borrowed = 0;
  #sentAtMs = 0;

  constructor(ledger: Ledger, settings: Settings) {
    this.#ledger = ledger;
    this.#settings = settings;
  }

  wantsRefill(cost: number, nowMs: number): boolean {
    const { pool, refilling } = this.#ledger;
    const want = Math.max(this.#settings.minPrefetch, this.#recentDemand(nowMs));
    this.#count(cost, nowMs);
    if (!this.#open && (refilling || nowMs < this.quietUntilMs)) return false;
    const available = pool.tokens + Math.max(0, this.#borrowed - this.#ledger.owed);
    if (available >= cost && (refilling || available >= Math.floor(want / 2))) return false;
    this.#amount = Math.max(want, cost);
    if (available === 0 && this.#open) this.#borrowed = this.#ledger.owed + this.#amount;
    return true;
  }

  mayBorrow(tokens: number): boolean {
    const { lastLease, guess } = this.#ledger;
    if ((lastLease ?? guess?.lastLease)?.limit === 0) return false;
    return this.#ledger.owed + tokens <= Math.min(this.#borrowed, this.#settings.maxCredit);
  }

  reportInMs(): number {
    return 0;
  }

  noteExpired(): void {}

  forgetExpired(): void {}

  noteUnused(): void {}

  noteFreed(): void {}

  noteStanding(): void {
    this.#open = (this.#ledger.lastLease?.remaining ?? 0) > 0;
    if (this.#open) this.quietUntilMs = 0;
    else this.#borrowed = 0;
  }

  mustReport(): boolean {
    return false;
  }

  request({ awaited, need, mostAhead }: Wants, nowMs: number): { wanted: number; report: LeaseReport } {
    const { owed, retired } = this.#ledger;
    this.#sentAtMs = nowMs;
    const ahead = retired ? 0 : Math.max(this.#amount, owed);
    // What was borrowed is asked for whatever the server, or it would never be paid.
    return { wanted: Math.max(awaited, Math.min(ahead, Math.max(mostAhead, owed))), report: { need } };
  }

  refilled({ wanted, granted }: LeaseOutcome): void {
    if (granted < wanted) this.#ledger.debt = 0;
    this.#open = granted >= wanted;
    this.#borrowed = this.#open ? Math.max(0, this.#borrowed - granted) : 0;
    this.quietUntilMs = this.#open ? 0 : this.#sentAtMs + this.#settings.closeWaitWindowMs;
  }

  #intervalAt(nowMs: number): number {
    return Math.floor((nowMs * INTERVALS) / this.#settings.predictWindowMs);
  }

  #recentDemand(nowMs: number): number {
    const oldest = this.#intervalAt(nowMs) - INTERVALS;
    if ((this.#intervals[0]?.index ?? Number.POSITIVE_INFINITY) <= oldest)
      this.#intervals = this.#intervals.filter(({ index }) => index > oldest);
    return this.#intervals.reduce((sum, { count }) => sum + count, 0);
  }

  #count(cost: number, nowMs: number): void {
    const last = this.#intervals.at(-1);
    if (last?.index === this.#intervalAt(nowMs)) last.count += cost;
    else this.#intervals.push({ index: this.#intervalAt(nowMs), count: cost });
  }
}
