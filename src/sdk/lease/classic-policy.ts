import type { Settings } from '../settings.js';
import type { LeaseOutcome, Ledger, Policy } from './policy.js';

const INTERVALS = 20;

/** The prefetch algorithm that Istio's Mixer client published. */
export class ClassicPolicy implements Policy {
  readonly settles = false;
  readonly lowWater = Number.POSITIVE_INFINITY;
  readonly creditLine = 0;
  readonly reportAtMs = 0;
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
    return this.#ledger.owed + tokens <= Math.min(this.#borrowed, this.#settings.maxCredit);
  }

  prefetch(nowMs: number): number {
    this.#sentAtMs = nowMs;
    return Math.max(this.#amount, this.#ledger.owed);
  }

  demandPerSecond(nowMs: number): number {
    return (this.#recentDemand(nowMs) * 1000) / this.#settings.predictWindowMs;
  }

  refilled({ wanted, granted }: LeaseOutcome): void {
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
