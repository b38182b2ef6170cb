import { algorithmOf } from '../../counting/algorithms/table.js';
import type { LeaseReport } from '../../model/service.js';
import type { Abilities } from '../plain-server/abilities.js';
import type { Settings } from '../settings.js';
import { Dues } from './dues.js';
import type { LastLease, LeaseOutcome, Ledger, Occasion, Policy, Wants } from './policy.js';

/** A lease covers this much demand, on top of the round trip. */
const HORIZON_MS = 500;
/** What a window has leased is stranded if demand moves, so a busy key leases less of it. */
const WINDOW_HORIZON_MS = 200;
/** But never so little that a call brings fewer tokens than this. */
const WORTH_A_CALL = 12;
/** A busy key that is short of tokens asks this often. */
const SCARCE_PACE_MS = 100;
/** Below this many requests in that time, a key asks as soon as a token is due. */
const BUSY_REQUESTS = 5;
/** A slow limit is prefetched by at most this part of what is left, so that its last tokens are not hoarded. */
const HOARD_FRACTION = 1 / 20;
/** A client that has gone quiet may come back with a burst, so the fleet's size fades slowly. */
const PEER_MEMORY_MS = 60_000;

/** A refill starts while the pool still covers a slow round trip and a busy event loop. */
const ROUND_TRIP_MARGIN = 1.5;
const EVENT_LOOP_LAG_MS = 20;
/** A sliding window frees tokens all through, and loses what is left at its end. */
const ASKS_A_SLIDING_WINDOW = 20;
/** A small bucket must be emptied before it overflows. */
const ASKS_A_FILLING = 2;
/** Tokens can come back early, so a spent key is looked at again within this part of its window. */
const LONGEST_QUIET_FRACTION = 1 / 5;

function windowMsOf({ capacity, perSecond, resetMs }: LastLease): number {
  return perSecond > 0 ? (1000 * capacity) / perSecond : Math.max(1000, resetMs);
}

/** When to send a call so that it reaches the server just as a fixed window ends. */
function nextEdgeMs(lastLease: LastLease, nowMs: number): number {
  const edgeMs = lastLease.sentAtMs + lastLease.resetMs;
  const windowMs = windowMsOf(lastLease);
  return nowMs < edgeMs ? edgeMs : edgeMs + (Math.floor((nowMs - edgeMs) / windowMs) + 1) * windowMs;
}

/** Leases what demand will use, and borrows what the server's last answer says it would grant. */
export class AdaptivePolicy implements Policy {
  readonly refillsForTerms = true;
  lowWater = 0;
  creditLine = 0;
  quietUntilMs = 0;
  reportAtMs = 0;
  readonly #ledger: Ledger;
  readonly #settings: Settings;
  readonly #dues: Dues;
  /** Tokens asked for lately, fading over the predict window. */
  #recent = 0;
  #countedUpTo = 0;
  #countedAtMs: number | undefined;
  /** When a request last found the pool low, or its terms old. */
  #neededAtMs = 0;
  #peers = 1;
  #peersAtMs = 0;
  /** A cost that the pool could not cover, and that the next lease should. */
  #uncovered = 0;

  constructor(ledger: Ledger, settings: Settings) {
    this.#ledger = ledger;
    this.#settings = settings;
    this.#dues = new Dues(ledger);
  }

  get reported(): number {
    return this.#dues.settlement?.spent ?? 0;
  }

  get hasSurplus(): boolean {
    return this.#dues.surplus > 0;
  }

  wantsRefill(cost: number, nowMs: number): boolean {
    const { pool, refilling } = this.#ledger;
    this.#neededAtMs = nowMs;
    const wanted =
      cost > pool.tokens || (pool.tokens - cost < this.lowWater && (refilling || this.#ahead(nowMs) > 0));
    // Until the refill is back there is nothing more to do about a low pool.
    if (wanted) this.lowWater = 0;
    return wanted;
  }

  mayBorrow(tokens: number, nowMs: number): boolean {
    const { owed, lastLease, guess } = this.#ledger;
    const total = owed + tokens;
    let may = total <= this.#settings.maxCredit && tokens <= (lastLease?.capacity ?? tokens);
    if (!lastLease) may &&= total <= (guess?.credit ?? 0) || (owed === 0 && this.#mayBorrowBlind(tokens));
    else {
      this.creditLine = Math.min(this.#settings.maxCredit, this.#credit(lastLease, this.#peers, nowMs));
      // A lone request may take all that the fleet could spare, or a costly one could never pass.
      may &&= total <= this.creditLine || (owed === 0 && total <= this.#credit(lastLease, 1, nowMs));
    }
    if (!may) this.#uncovered = tokens;
    return may;
  }

  noteExpired(tokens: number): void {
    this.#dues.unspent += tokens;
  }

  noteUnused(tokens: number, leased: number): void {
    // Leases follow demand, and this call would not have used one.
    this.#ledger.demanded -= tokens;
    this.#dues.surplus += leased;
  }

  noteStanding(): void {
    const { remaining = 0, clients = 1 } = this.#ledger.lastLease ?? {};
    this.creditLine = 0;
    this.#peers = Math.max(this.#peers, clients);
    if (remaining > 0) this.quietUntilMs = this.reportAtMs = 0;
  }

  mustReport(occasion: Occasion, server: Abilities, nowMs: number): boolean {
    return this.#dues.areDue(occasion, server, nowMs);
  }

  request(
    { awaited, need, mostAhead, sequence }: Wants,
    nowMs: number,
  ): { wanted: number; report: LeaseReport } {
    const { pool, retired } = this.#ledger;
    this.#dues.shedSurplus();
    const ahead = retired ? 0 : Math.min(this.#ahead(nowMs), mostAhead);
    // Three decimals keep the header short.
    const demandPerSecond = retired ? 0 : Math.round(this.#demandPerSecond(nowMs) * 1000) / 1000;
    const report = { ...this.#dues.settle(sequence), need, holding: pool.tokens, demandPerSecond };
    return { wanted: awaited + ahead, report };
  }

  /** How many tokens to ask for beyond those that callers are waiting for. */
  #ahead(nowMs: number): number {
    const { pool, guess } = this.#ledger;
    const lastLease = this.#ledger.lastLease ?? guess?.lastLease;
    if (!lastLease) return Math.max(this.#uncovered, this.#settings.minPrefetch);
    // This call only gives tokens back.
    if (nowMs > this.#neededAtMs + HORIZON_MS + lastLease.receivedAtMs - lastLease.sentAtMs) return 0;
    const roundTripMs = lastLease.receivedAtMs - lastLease.sentAtMs;
    const fixed = algorithmOf(lastLease).resetsAtEdge;
    const perMs = this.#demandPerSecond(nowMs) / 1000;
    const shortestMs = !algorithmOf(lastLease).hasWindows ? HORIZON_MS : WINDOW_HORIZON_MS;
    const horizonMs = Math.min(HORIZON_MS, Math.max(shortestMs, WORTH_A_CALL / perMs));
    const coverMs = Math.min(
      horizonMs + roundTripMs,
      fixed ? nextEdgeMs(lastLease, nowMs) - nowMs : lastLease.lifeMs,
    );
    const expected = perMs * coverMs;
    const affordable = Math.max(lastLease.perSecond, lastLease.remaining * HOARD_FRACTION);
    const target = Math.max(Math.floor(Math.min(expected, affordable)), this.#settings.minPrefetch);
    return Math.max(target - pool.tokens, this.#uncovered <= lastLease.capacity ? this.#uncovered : 0);
  }

  #demandPerSecond(nowMs: number): number {
    const { predictWindowMs } = this.#settings;
    const age = (nowMs - (this.#countedAtMs ?? nowMs)) / predictWindowMs;
    const kept = Math.exp(-age);
    // Requests are only counted on the hot path, not timed: take them as spread evenly since.
    const added = (this.#ledger.demanded - this.#countedUpTo) * (age > 1e-6 ? (1 - kept) / age : 1);
    this.#recent = Math.max(0, this.#recent * kept + added);
    this.#countedUpTo = this.#ledger.demanded;
    this.#countedAtMs = nowMs;
    return (this.#recent * 1000) / predictWindowMs;
  }

  refilled({ wanted, granted }: LeaseOutcome, nowMs: number): void {
    const { lastLease, pool } = this.#ledger;
    this.#dues.settlement = undefined;
    if (!lastLease) this.#dues.unspent = 0;
    this.#uncovered = 0;
    this.creditLine = 0;
    this.quietUntilMs = 0;
    this.reportAtMs = 0;
    if (!lastLease) return;
    const demandPerMs = this.#demandPerSecond(nowMs) / 1000;
    const roundTripMs = lastLease.receivedAtMs - lastLease.sentAtMs;
    this.lowWater = Math.min(
      demandPerMs * (ROUND_TRIP_MARGIN * roundTripMs + EVENT_LOOP_LAG_MS),
      pool.tokens / 2,
    );
    this.#peers = Math.max(
      lastLease.clients,
      Math.round(this.#peers * Math.exp((this.#peersAtMs - nowMs) / PEER_MEMORY_MS)),
    );
    if (this.#peers === lastLease.clients) this.#peersAtMs = nowMs;
    if (granted >= wanted && lastLease.spare >= lastLease.need) return;

    const windowMs = windowMsOf(lastLease);
    const busy = demandPerMs * SCARCE_PACE_MS >= BUSY_REQUESTS;
    const slides = algorithmOf(lastLease).hasWindows && !algorithmOf(lastLease).resetsAtEdge;
    const paceMs = busy
      ? Math.min(SCARCE_PACE_MS, windowMs / (slides ? ASKS_A_SLIDING_WINDOW : ASKS_A_FILLING))
      : 0;
    const longestMs = Math.min(
      this.#settings.closeWaitWindowMs,
      Math.max(paceMs, windowMs * LONGEST_QUIET_FRACTION),
    );
    const waitMs =
      algorithmOf(lastLease).resetsAtEdge && lastLease.retryMs > 0
        ? lastLease.retryMs
        : Math.max(lastLease.retryMs, paceMs);
    this.quietUntilMs = lastLease.sentAtMs + Math.min(waitMs, longestMs);
    const bucket = !algorithmOf(lastLease).hasWindows;
    this.reportAtMs = Math.max(this.quietUntilMs, bucket && !busy ? lastLease.sentAtMs + longestMs : 0);
  }

  /** With nothing known, the first request passes, unless keys like it are known to allow less. */
  #mayBorrowBlind(tokens: number): boolean {
    return tokens <= (this.#ledger.guess?.lastLease?.capacity ?? Number.POSITIVE_INFINITY);
  }

  /** What the server would probably grant by now, split into `parts`. */
  #credit(lastLease: LastLease, parts: number, nowMs: number): number {
    const { capacity, spare, need, perSecond } = lastLease;
    const sinceRetryMs = nowMs - lastLease.sentAtMs - lastLease.retryMs;
    if (algorithmOf(lastLease).resetsAtEdge) {
      const renewed = sinceRetryMs >= 0 && nowMs >= lastLease.sentAtMs + lastLease.resetMs;
      return (renewed ? capacity : spare) / parts;
    }
    if (sinceRetryMs < 0) return 0;
    const rate = Math.max(lastLease.sharePerSecond, perSecond / lastLease.clients);
    // Every client may borrow the token that falls due. A bucket makes up for that; a window would not.
    const due = !algorithmOf(lastLease).hasWindows || spare >= need ? Math.min(need, capacity) : 0;
    const accrued = Math.max(spare / parts, due) + (rate * sinceRetryMs) / 1000;
    // A bucket smaller than a round trip's refill could otherwise never reach its rate.
    const inTransit = (rate * Math.min(1000, 2 * (lastLease.receivedAtMs - lastLease.sentAtMs))) / 1000;
    return Math.min(accrued, Math.max(capacity / parts, inTransit));
  }
}
