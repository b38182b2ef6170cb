import type { Clock, Timer } from '../base/clock.js';
import { hasCode, TokenwellError } from '../base/errors.js';
import { LOOK_AHEAD_MS, MAX_TURNS, type TurnAsk } from '../counting/turn.js';
import type { FleetEvent, PacedBooking } from '../model/service.js';
import { HeldTurns, type TurnSource } from './held-turns.js';
import { tooLongError, WaitList, type WaitOptions } from './wait-list.js';

export type OutagePolicy = 'local' | 'allow' | 'deny';

export interface TurnQueueOptions {
  readonly clock: Clock;
  readonly client: string;
  readonly book: (ask: TurnAsk) => Promise<PacedBooking>;
  readonly onUnavailable: OutagePolicy;
}

/** The next turns are asked for this long before they are needed. */
const LEAD_MS = 200;
export const RETRY_MS = 250;
/** Waiters that an outage holds up fail after this long. */
export const OUTAGE_PATIENCE_MS = 30_000;

/** The waiters of one process on one set of keys. It books their turns a round at a time. */
export class TurnQueue {
  readonly #options: TurnQueueOptions;
  readonly #waiters: WaitList<TurnSource>;
  readonly #held = new HeldTurns();
  #timer: Timer | undefined;
  /** The latest reply, and whether it can still be trusted to refuse a waiter. */
  #last: PacedBooking | undefined;
  #fresh = false;
  /** After the turns booked, this cost comes no sooner than this time, and the rest at the limit's rate. */
  #pace = { fromMs: 0, cost: 0 };
  /** When this process's share has covered every turn that it has had. */
  #paidUntilMs = 0;
  /** Taken without the server since its latest reply. */
  #fallbackTokens = 0;
  #heldUntilMs = 0;
  #askAtMs = 0;
  #inLine = false;
  #outageSinceMs: number | undefined;
  /** Set while a request is out: its reply may be older than these events. */
  #newsInFlight: FleetEvent[] | undefined;

  constructor(options: TurnQueueOptions) {
    this.#options = options;
    this.#waiters = new WaitList(options.clock, () => this.#pump());
  }

  get size(): number {
    return this.#waiters.size;
  }

  get idle(): boolean {
    return this.size === 0 && this.#options.clock.monotonicMs() >= this.#heldUntilMs;
  }

  /** Whether a waiter that came now could inherit a turn. Its owner must hear of pauses meanwhile. */
  get holdsTurns(): boolean {
    return this.#newsInFlight !== undefined || this.#held.hasTurnsAfter(this.#options.clock.monotonicMs());
  }

  /** Requests per window; infinite until the server has said. */
  get limit(): number {
    return this.#last?.limit ?? Number.POSITIVE_INFINITY;
  }

  wait(options: WaitOptions): Promise<TurnSource> {
    const nowMs = this.#options.clock.monotonicMs();
    const deadlineMs = nowMs + (options.maxWaitMs ?? Number.POSITIVE_INFINITY);
    if (this.size === 0) this.#resume(nowMs);
    const refusal = this.#refusal(options.cost, this.#waiters.totalCost, deadlineMs);
    if (refusal) return Promise.reject(refusal);
    const turn = this.#waiters.add(options);
    // Deferred, so that calls made together are booked together.
    if (!this.#newsInFlight && this.size <= MAX_TURNS) this.#wakeAt(nowMs);
    return turn;
  }

  notify(event: FleetEvent): void {
    this.#newsInFlight?.push(event);
    if (event.kind === 'changed') {
      this.#fresh = false;
      this.#askAtMs = 0;
    } else if (event.kind === 'paused' && this.#last?.counters.includes(event.counter)) {
      this.#voidBefore(this.#held.toLocalMs(event.untilMs));
    } else return;
    if (this.size > 0) this.#wakeAt(0);
  }

  /** A pause that this process keeps by itself, whether or not the server hears of it. */
  holdFor(durationMs: number): void {
    this.#heldUntilMs = Math.max(this.#heldUntilMs, this.#options.clock.monotonicMs() + durationMs);
    this.#voidBefore(this.#heldUntilMs);
    if (this.size > 0) this.#wakeAt(0);
  }

  close(error: TokenwellError): void {
    this.#waiters.rejectAll(error);
    this.#pump();
  }

  /** Turns whose waiters left are paid for, so they go to newcomers. With none, news may have been missed. */
  #resume(nowMs: number): void {
    this.#held.drop((turn) => turn.atMs < nowMs);
    if (!this.#held.hasTurnsAfter(nowMs)) this.#fresh = false;
  }

  #voidBefore(timeMs: number): void {
    this.#held.drop((turn) => turn.atMs < timeMs);
    this.#paidUntilMs = Math.max(this.#paidUntilMs, timeMs);
    this.#askAtMs = 0;
  }

  /** Why a waiter with `ahead` tokens before it is already known to fail. */
  #refusal(cost: number, ahead: number, deadlineMs: number): TokenwellError | undefined {
    if (deadlineMs < this.#heldUntilMs) return tooLongError();
    if (!this.#fresh || !this.#last) return undefined;
    const { capacity, perSecond, atOnce } = this.#last;
    if (cost > capacity) {
      return new TokenwellError(
        'COST_TOO_HIGH',
        `a cost of ${cost} can never fit a limit of ${capacity} at once`,
      );
    }
    if (deadlineMs === Number.POSITIVE_INFINITY) return undefined;
    const paced = ahead + cost - this.#held.tokens - atOnce - this.#pace.cost;
    const soonestMs =
      this.#held.readyAtMs(ahead + cost) ?? this.#pace.fromMs + (Math.max(0, paced) * 1000) / perSecond;
    return soonestMs > Math.max(deadlineMs, this.#options.clock.monotonicMs()) ? tooLongError() : undefined;
  }

  #pump(): void {
    this.#timer?.cancel();
    const nowMs = this.#options.clock.monotonicMs();
    const nextTurnMs = this.#release(nowMs);
    if (this.size === 0) {
      this.#askAtMs = 0;
      this.#outageSinceMs = undefined;
      if (this.#inLine && !this.#newsInFlight) this.#ask([], 0);
      return;
    }
    let askAtMs = Number.POSITIVE_INFINITY;
    if (this.#waiters.totalCost > this.#held.tokens && !this.#newsInFlight) {
      askAtMs = Math.max(this.#askAtMs, (this.#held.lastAtMs ?? 0) - LEAD_MS, this.#heldUntilMs);
    }
    if (askAtMs <= nowMs) this.#askForWaiters(nowMs);
    this.#wakeAt(Math.min(nextTurnMs, askAtMs > nowMs ? askAtMs : Number.POSITIVE_INFINITY));
  }

  /** Lets go every waiter whose turn has come, and returns the time of the next. */
  #release(nowMs: number): number {
    if (nowMs < this.#heldUntilMs) return this.#heldUntilMs;
    const perSecond = this.#last?.perSecond ?? Number.POSITIVE_INFINITY;
    if (this.#waiters.head) this.#held.dropMissed(this.#waiters.head.cost, perSecond, nowMs);
    for (let head = this.#waiters.head; head; head = this.#waiters.head) {
      const atMs = this.#held.readyAtMs(head.cost) ?? this.#fallbackTurn(head.cost, nowMs);
      if (atMs > nowMs) return atMs;
      this.#waiters.resolve(head, this.#held.spend(head.cost));
    }
    return Number.POSITIVE_INFINITY;
  }

  #carriesOn(): boolean {
    const { onUnavailable } = this.#options;
    return onUnavailable === 'allow' || (onUnavailable === 'local' && (this.#last?.perSecond ?? 0) > 0);
  }

  #fallbackTurn(cost: number, nowMs: number): number {
    if (this.#outageSinceMs === undefined || !this.#carriesOn()) return Number.POSITIVE_INFINITY;
    const atMs = this.#options.onUnavailable === 'allow' ? nowMs : Math.max(nowMs, this.#paidUntilMs);
    if (atMs > nowMs) return atMs;
    this.#hold({ atMs, untilMs: atMs + LOOK_AHEAD_MS, tokens: cost, source: 'fallback' });
    return atMs;
  }

  #hold(turn: Parameters<HeldTurns['add']>[0]): void {
    this.#held.add(turn);
    if (!this.#last || this.#last.perSecond === Number.POSITIVE_INFINITY) return;
    const { perSecond, lastingPerSecond, headroom, capacity } = this.#last;
    const clients = Math.max(1, this.#last.clients);
    if (turn.source === 'fallback') this.#fallbackTokens += turn.tokens;
    const rate = this.#fallbackTokens * clients < headroom ? perSecond : lastingPerSecond;
    const msPerToken = (1000 * clients) / rate;
    const owed = Math.max(turn.atMs, this.#paidUntilMs) + turn.tokens * msPerToken;
    this.#paidUntilMs = Math.min(owed, turn.atMs + capacity * msPerToken);
  }

  #wakeAt(timeMs: number): void {
    const { clock } = this.#options;
    this.#timer?.cancel();
    if (Number.isFinite(timeMs)) this.#timer = clock.after(timeMs - clock.monotonicMs(), () => this.#pump());
  }

  #askForWaiters(nowMs: number): void {
    const costs: number[] = [];
    let covered = this.#held.tokens;
    let deadlineMs = nowMs;
    for (let waiter = this.#waiters.head; waiter && costs.length < MAX_TURNS; waiter = waiter.next) {
      if (waiter.cost > covered) costs.push(waiter.cost - covered);
      covered = Math.max(0, covered - waiter.cost);
      deadlineMs = Math.max(deadlineMs, waiter.deadlineMs);
    }
    this.#ask(costs, deadlineMs - nowMs);
  }

  #ask(costs: readonly number[], withinMs: number): void {
    const { clock, client, book } = this.#options;
    const sentAtMs = clock.monotonicMs();
    const news: FleetEvent[] = [];
    this.#newsInFlight = news;
    this.#inLine = false;
    book({ client, costs, withinMs })
      .then(
        (booking) => (costs.length > 0 ? this.#accept(booking, costs, sentAtMs) : undefined),
        (error) => this.#fail(error),
      )
      .finally(() => {
        this.#newsInFlight = undefined;
        for (const event of news) this.notify(event);
        this.#pump();
      });
  }

  #accept(booking: PacedBooking, costs: readonly number[], sentAtMs: number): void {
    const nowMs = this.#options.clock.monotonicMs();
    const held = this.#held;
    held.align(booking, sentAtMs, nowMs);
    this.#last = booking;
    this.#fresh = true;
    this.#fallbackTokens = 0;
    this.#outageSinceMs = undefined;
    booking.turns.forEach(({ atMs, untilMs }, index) => {
      const times = { atMs: held.toLocalMs(atMs), untilMs: held.toLocalMs(untilMs) };
      this.#hold({ ...times, tokens: costs[index] ?? 0, source: 'server' });
    });
    const { turns, waitMs } = booking;
    const fromMs = held.toLocalMs(booking.nowMs + waitMs);
    this.#pace =
      waitMs > 0 ? { fromMs, cost: costs[turns.length] ?? 0 } : { fromMs: held.lastAtMs ?? nowMs, cost: 0 };
    this.#inLine = turns.length === 0 && waitMs > 0;
    this.#askAtMs = this.#inLine ? Math.max(nowMs + Math.min(LEAD_MS, waitMs), fromMs - LEAD_MS) : 0;
    if (this.#inLine) this.#paidUntilMs = fromMs;
    let ahead = 0;
    for (let waiter = this.#waiters.head; waiter; waiter = waiter.next) {
      const refusal = this.#refusal(waiter.cost, ahead, waiter.deadlineMs);
      if (refusal) this.#waiters.reject(waiter, refusal);
      else ahead += waiter.cost;
    }
  }

  #fail(error: unknown): void {
    const nowMs = this.#options.clock.monotonicMs();
    this.#askAtMs = nowMs + RETRY_MS;
    if (!hasCode(error, 'UNAVAILABLE')) {
      this.#waiters.rejectAll(error);
      return;
    }
    this.#outageSinceMs ??= nowMs;
    if (!this.#carriesOn() && nowMs - this.#outageSinceMs >= OUTAGE_PATIENCE_MS)
      this.#waiters.rejectAll(error);
  }
}
