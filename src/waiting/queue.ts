import type { Clock, Timer } from '../base/clock.js';
import { hasCode, type TokenwellError } from '../base/errors.js';
import type { FleetEvent, PacedBooking } from '../model/service.js';
import { LOOK_AHEAD_MS, MAX_TURNS, type TurnAsk } from '../model/turn.js';
import { type Forecast, type Prospect, refusalOf } from './forecast.js';
import { type HeldTurn, HeldTurns, type TurnSource } from './held-turns.js';
import { OUTAGE_PATIENCE_MS, type OutagePolicy, OwnPace, RETRY_MS } from './outage.js';
import { tooLongError, WaitList, type WaitOptions } from './wait-list.js';

export interface TurnQueueOptions {
  readonly clock: Clock;
  readonly client: string;
  readonly book: (ask: TurnAsk) => Promise<PacedBooking>;
  readonly onUnavailable: OutagePolicy;
}

/** The next turns are asked for this long before they are needed: more than a slow round trip. */
const LEAD_MS = 200;
const NEVER = Number.POSITIVE_INFINITY;

/** Where the queue stands with the server. */
type Phase =
  /** It asks as soon as it needs turns, but not before `askAtMs`. */
  | { readonly name: 'ready'; askAtMs: number }
  /** The same, while it holds a place in line, which it must give up if its waiters leave. */
  | { readonly name: 'in-line'; askAtMs: number }
  /** A call is out. Its reply may be older than this news, which is then heard again. */
  | { readonly name: 'asking'; readonly news: FleetEvent[] };

/** The waiters of one process on one set of keys. It books their turns a round at a time. */
export class TurnQueue {
  readonly #options: TurnQueueOptions;
  readonly #waiters: WaitList<TurnSource>;
  readonly #held = new HeldTurns();
  readonly #ownPace = new OwnPace();
  #phase: Phase = { name: 'ready', askAtMs: 0 };
  #timer: Timer | undefined;
  #last: PacedBooking | undefined;
  /** From the latest reply, while that can be trusted to refuse a waiter. */
  #forecast: Forecast | undefined;
  #pausedUntilMs = 0;
  #outageSinceMs: number | undefined;

  constructor(options: TurnQueueOptions) {
    this.#options = options;
    this.#waiters = new WaitList(options.clock, () => this.#pump());
  }

  get size(): number {
    return this.#waiters.size;
  }

  get idle(): boolean {
    return this.size === 0 && this.#nowMs >= this.#pausedUntilMs;
  }

  /** Whether a waiter that came now could inherit a turn. Its owner must hear of pauses meanwhile. */
  get holdsTurns(): boolean {
    return this.#phase.name === 'asking' || this.#held.hasTurnsAfter(this.#nowMs);
  }

  /** Requests per window; infinite until the server has said. */
  get limit(): number {
    return this.#last?.limit ?? Number.POSITIVE_INFINITY;
  }

  wait(options: WaitOptions): Promise<TurnSource> {
    const nowMs = this.#nowMs;
    const deadlineMs = nowMs + (options.maxWaitMs ?? NEVER);
    if (this.size === 0) this.#startAgain(nowMs);
    const refusal = this.#refusal({ cost: options.cost, ahead: this.#waiters.totalCost, deadlineMs }, nowMs);
    if (refusal) return Promise.reject(refusal);
    const turn = this.#waiters.add(options);
    // Deferred, so that calls made together are booked together.
    if (this.#phase.name !== 'asking' && this.size <= MAX_TURNS) this.#wakeAt(nowMs);
    return turn;
  }

  notify(event: FleetEvent): void {
    if (this.#phase.name === 'asking') this.#phase.news.push(event);
    if (event.kind === 'changed') {
      this.#forecast = undefined;
      this.#askAgain();
    } else if (event.kind === 'paused' && this.#last?.counters.includes(event.counter)) {
      this.#voidBefore(this.#held.toLocalMs(event.untilMs));
    }
  }

  /** A pause that this process keeps by itself, whether or not the server hears of it. */
  holdFor(durationMs: number): void {
    this.#pausedUntilMs = Math.max(this.#pausedUntilMs, this.#nowMs + durationMs);
    this.#voidBefore(this.#pausedUntilMs);
  }

  close(error: TokenwellError): void {
    this.#waiters.rejectAll(error);
    this.#pump();
  }

  get #nowMs(): number {
    return this.#options.clock.monotonicMs();
  }

  /** Turns whose waiters left are paid for, so they go to newcomers. With none, news may have been missed. */
  #startAgain(nowMs: number): void {
    this.#held.drop((turn) => turn.atMs < nowMs);
    if (!this.#held.hasTurnsAfter(nowMs)) this.#forecast = undefined;
  }

  #voidBefore(timeMs: number): void {
    this.#held.drop((turn) => turn.atMs < timeMs);
    this.#ownPace.paidUntilMs = Math.max(this.#ownPace.paidUntilMs, timeMs);
    this.#askAgain();
  }

  #askAgain(): void {
    if (this.#phase.name !== 'asking') this.#phase.askAtMs = 0;
    if (this.size > 0) this.#wakeAt(0);
  }

  #refusal({ cost, ahead, deadlineMs }: Prospect, nowMs: number): TokenwellError | undefined {
    if (deadlineMs < this.#pausedUntilMs) return tooLongError();
    // A turn that is ready now is still of use to a waiter whose time ran out while the server answered.
    return (
      this.#forecast &&
      refusalOf({ cost, ahead, deadlineMs: Math.max(deadlineMs, nowMs) }, this.#forecast, this.#held)
    );
  }

  /** Does whatever is due, and sets the timer for what is next. */
  #pump(): void {
    const nowMs = this.#nowMs;
    const nextTurnMs = this.#release(nowMs);
    if (this.size === 0) {
      this.#rest();
      return;
    }
    const askAtMs = this.#nextAskMs();
    if (askAtMs <= nowMs) void this.#ask(this.#askForWaiters(nowMs));
    this.#wakeAt(Math.min(nextTurnMs, askAtMs > nowMs ? askAtMs : NEVER));
  }

  #rest(): void {
    this.#timer?.cancel();
    this.#outageSinceMs = undefined;
    if (this.#phase.name === 'in-line')
      void this.#ask({ client: this.#options.client, costs: [], withinMs: 0 });
    else if (this.#phase.name === 'ready') this.#phase.askAtMs = 0;
  }

  #nextAskMs(): number {
    if (this.#phase.name === 'asking' || this.#waiters.totalCost <= this.#held.tokens) return NEVER;
    return Math.max(this.#phase.askAtMs, (this.#held.lastAtMs ?? 0) - LEAD_MS, this.#pausedUntilMs);
  }

  #wakeAt(timeMs: number): void {
    this.#timer?.cancel();
    if (timeMs !== NEVER) this.#timer = this.#options.clock.after(timeMs - this.#nowMs, () => this.#pump());
  }

  /** Lets go every waiter whose turn has come, and returns the time of the next. */
  #release(nowMs: number): number {
    if (nowMs < this.#pausedUntilMs) return this.#pausedUntilMs;
    const perSecond = this.#last?.perSecond ?? Number.POSITIVE_INFINITY;
    if (this.#waiters.head) this.#held.dropMissed(this.#waiters.head.cost, perSecond, nowMs);
    for (let head = this.#waiters.head; head; head = this.#waiters.head) {
      const atMs = this.#held.readyAtMs(head.cost) ?? this.#fallbackTurn(head.cost, nowMs);
      if (atMs > nowMs) return atMs;
      this.#waiters.resolve(head, this.#held.spend(head.cost));
    }
    return NEVER;
  }

  #carriesOn(): boolean {
    const { onUnavailable } = this.#options;
    return onUnavailable === 'allow' || (onUnavailable === 'local' && (this.#last?.perSecond ?? 0) > 0);
  }

  #fallbackTurn(cost: number, nowMs: number): number {
    if (this.#outageSinceMs === undefined || !this.#carriesOn()) return NEVER;
    const atMs = this.#options.onUnavailable === 'allow' ? nowMs : Math.max(nowMs, this.#ownPace.paidUntilMs);
    if (atMs === nowMs) this.#hold({ atMs, untilMs: atMs + LOOK_AHEAD_MS, tokens: cost, source: 'fallback' });
    return atMs;
  }

  #hold(turn: HeldTurn): void {
    this.#held.add(turn);
    if (this.#last) this.#ownPace.note(turn, this.#last);
  }

  /** A cost for each of the first waiters whom the turns held do not cover. */
  #askForWaiters(nowMs: number): TurnAsk {
    const costs: number[] = [];
    let covered = this.#held.tokens;
    let deadlineMs = nowMs;
    for (let waiter = this.#waiters.head; waiter && costs.length < MAX_TURNS; waiter = waiter.next) {
      if (waiter.cost > covered) costs.push(waiter.cost - covered);
      covered = Math.max(0, covered - waiter.cost);
      deadlineMs = Math.max(deadlineMs, waiter.deadlineMs);
    }
    return { client: this.#options.client, costs, withinMs: deadlineMs - nowMs };
  }

  async #ask(ask: TurnAsk): Promise<void> {
    const sentAtMs = this.#nowMs;
    const news: FleetEvent[] = [];
    this.#phase = { name: 'asking', news };
    this.#phase = await this.#options.book(ask).then(
      (booking) => this.#accept(booking, ask, sentAtMs),
      (error) => this.#fail(error),
    );
    for (const event of news) this.notify(event);
    this.#pump();
  }

  #accept(booking: PacedBooking, { costs }: TurnAsk, sentAtMs: number): Phase {
    if (costs.length === 0) return { name: 'ready', askAtMs: 0 };
    const { turns, waitMs } = booking;
    const nowMs = this.#nowMs;
    const held = this.#held;
    held.align(booking, sentAtMs, nowMs);
    this.#last = booking;
    this.#ownPace.heardFromServer();
    this.#outageSinceMs = undefined;
    turns.forEach(({ atMs, untilMs }, index) => {
      const times = { atMs: held.toLocalMs(atMs), untilMs: held.toLocalMs(untilMs) };
      this.#hold({ ...times, tokens: costs[index] ?? 0, source: 'server' });
    });
    const fromMs = waitMs > 0 ? held.toLocalMs(booking.nowMs + waitMs) : (held.lastAtMs ?? nowMs);
    this.#forecast = { booking, fromMs, cost: waitMs > 0 ? (costs[turns.length] ?? 0) : 0 };
    this.#refuseHopeless(nowMs);
    if (turns.length > 0 || waitMs === 0) return { name: 'ready', askAtMs: 0 };
    this.#ownPace.paidUntilMs = fromMs;
    return { name: 'in-line', askAtMs: Math.max(nowMs + Math.min(LEAD_MS, waitMs), fromMs - LEAD_MS) };
  }

  #refuseHopeless(nowMs: number): void {
    let ahead = 0;
    for (let waiter = this.#waiters.head; waiter; waiter = waiter.next) {
      const refusal = this.#refusal({ cost: waiter.cost, ahead, deadlineMs: waiter.deadlineMs }, nowMs);
      if (refusal) this.#waiters.reject(waiter, refusal);
      else ahead += waiter.cost;
    }
  }

  #fail(error: unknown): Phase {
    const nowMs = this.#nowMs;
    if (hasCode(error, 'UNAVAILABLE')) {
      this.#outageSinceMs ??= nowMs;
      if (!this.#carriesOn() && nowMs - this.#outageSinceMs >= OUTAGE_PATIENCE_MS)
        this.#waiters.rejectAll(error);
    } else this.#waiters.rejectAll(error);
    return { name: 'ready', askAtMs: nowMs + RETRY_MS };
  }
}
