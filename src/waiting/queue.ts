import type { Timer } from '../base/clock.js';
import { hasCode, type TokenwellError } from '../base/errors.js';
import { beyond, type Cost, isList, plus } from '../model/cost.js';
import type { FleetEvent, PacedBooking } from '../model/service.js';
import { LOOK_AHEAD_MS, MAX_TURNS, type WaitersAsk } from '../model/turn.js';
import { type Forecast, hasSameTerms, type Prospect, refusalOf, unsupportedBy } from './forecast.js';
import { type Grant, type HeldTurn, HeldTurns } from './held-turns.js';
import { nextAsk } from './next-ask.js';
import { OUTAGE_PATIENCE_MS, type OutagePolicy, OwnPace, RETRY_MS } from './outage.js';
import { isItemised } from './paces.js';
import { Settler, type SettlerOptions } from './settler.js';
import { tooLongError, type Waiter, WaitList, type WaitOptions } from './wait-list.js';

export interface TurnQueueOptions extends SettlerOptions {
  readonly book: (ask: WaitersAsk) => Promise<PacedBooking>;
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
  | { readonly name: 'in-line'; askAtMs: number; readonly head: Waiter<Grant> | undefined }
  /** A call is out. Its reply may be older than this news, which is then heard again. */
  | { readonly name: 'asking'; readonly news: FleetEvent[] };

function isAlike(a: Waiter<Grant> | undefined, b: Waiter<Grant> | undefined): boolean {
  return a?.priority === b?.priority && String(a?.cost) === String(b?.cost);
}

/** The waiters of one process on one set of keys. It books their turns a round at a time. */
export class TurnQueue {
  readonly #options: TurnQueueOptions;
  readonly #waiters: WaitList<Grant>;
  readonly #held = new HeldTurns((turns) => this.#returnUnused(turns));
  readonly #settler: Settler;
  /** Nobody is let go, and nothing is booked, until these have ended. */
  readonly #holds = new Set<Promise<unknown>>();
  readonly #ownPace = new OwnPace();
  #phase: Phase = { name: 'ready', askAtMs: 0 };
  #timer: Timer | undefined;
  #last: PacedBooking | undefined;
  /** From the latest reply, while that can be trusted to refuse a waiter. */
  #forecast: Forecast | undefined;
  /** A pause that the server has not confirmed. Once it has, it alone knows whether the pause stands. */
  #pausedUntilMs = 0;
  /** This process's last pause, which an outage does not end. */
  #ownPauseMs = 0;
  #outageSinceMs: number | undefined;

  constructor(options: TurnQueueOptions) {
    this.#options = options;
    this.#settler = new Settler(options);
    this.#waiters = new WaitList(options.clock, () => this.#pump());
  }

  get size(): number {
    return this.#waiters.size;
  }

  get idle(): boolean {
    return this.size === 0 && this.#nowMs >= this.#ownPauseMs && this.#settler.idle;
  }

  /** Whether a waiter that came now could inherit a turn. Its owner must hear of pauses meanwhile. */
  get holdsTurns(): boolean {
    return this.#phase.name === 'asking' || this.#held.hasTurnsAfter(this.#nowMs);
  }

  /** Requests per window; infinite until the server has said. */
  get limit(): number {
    return this.#last?.limit ?? Number.POSITIVE_INFINITY;
  }

  wait(options: WaitOptions): Promise<Grant> {
    const nowMs = this.#nowMs;
    const deadlineMs = nowMs + (options.maxWaitMs ?? NEVER);
    if (this.size === 0) this.#startAgain(nowMs);
    const { cost, priority = 0, arrival = 0, settles = false, objection } = options;
    const goesLast = this.#waiters.goesLast(priority, arrival);
    const ahead = goesLast ? this.#waiters.totalCost : 0;
    const refusal = this.#refusal({ cost, priority, settles, objection, ahead, deadlineMs }, nowMs);
    if (refusal) return Promise.reject(refusal);
    const turn = this.#waiters.add(options);
    // Deferred, so that calls made together are booked together.
    if (this.#phase.name !== 'asking' && (this.size <= MAX_TURNS || !goesLast)) this.#wakeAt(nowMs);
    return turn;
  }

  notify(event: FleetEvent): void {
    if (this.#phase.name === 'asking') this.#phase.news.push(event);
    const makesRoom =
      event.kind === 'freed' &&
      this.#phase.name === 'in-line' &&
      this.#last?.counters.includes(event.counter);
    if (event.kind === 'changed' || makesRoom) {
      this.#forecast = makesRoom && this.#forecast ? { ...this.#forecast, fromMs: 0 } : undefined;
      this.#askAgain();
    } else if (event.kind === 'paused' && this.#last?.counters.includes(event.counter)) {
      this.#voidBefore(this.#held.toLocalMs(event.untilMs));
    }
  }

  /** A pause that this process keeps by itself. Returns the function that hands it over to the server. */
  holdFor(durationMs: number): () => void {
    const untilMs = this.#nowMs + durationMs;
    this.#pausedUntilMs = Math.max(this.#pausedUntilMs, untilMs);
    this.#ownPauseMs = Math.max(this.#ownPauseMs, untilMs);
    this.#voidBefore(this.#pausedUntilMs);
    return () => {
      if (this.#pausedUntilMs === untilMs) this.#pausedUntilMs = 0;
      this.#askAgain();
    };
  }

  liftPause(): void {
    this.#pausedUntilMs = 0;
    this.#ownPauseMs = 0;
    this.notify({ kind: 'changed' });
  }

  holdUntil(work: Promise<unknown>): void {
    if (this.#holds.has(work)) return;
    this.#holds.add(work);
    void work.then(() => {
      this.#holds.delete(work);
      if (this.size > 0) this.#wakeAt(0);
    });
  }

  /** Charges what a call used beyond its turn, and gives back what it left. */
  settle({ turnAtMs }: Grant, booked: Cost, actual: Cost): Promise<void> | undefined {
    const tokens = beyond(booked, actual);
    const refunds = turnAtMs === undefined || tokens === 0 ? [] : [{ turnAtMs, tokens, unused: false }];
    return this.#settler.add(beyond(actual, booked), refunds);
  }

  giveBack(grant: Grant, tokens: Cost): void {
    this.#returnUnused([{ ...grant, tokens }]);
  }

  close(error: TokenwellError): void {
    this.#waiters.rejectAll(error);
    this.#pump();
    this.#settler.close();
  }

  get #nowMs(): number {
    return this.#options.clock.monotonicMs();
  }

  get #canReturnTurns(): boolean {
    return this.#last !== undefined && isItemised(this.#last);
  }

  #returnUnused(turns: readonly Pick<HeldTurn, 'turnAtMs' | 'tokens'>[]): void {
    const refunds = turns.flatMap(({ turnAtMs, tokens }) =>
      turnAtMs === undefined || !this.#canReturnTurns ? [] : { turnAtMs, tokens, unused: true },
    );
    const returned = this.#settler.add(0, refunds);
    // A newcomer's booking must not get there first, and be put behind the turn that it could have had.
    if (returned && this.size === 0) this.holdUntil(returned);
  }

  /** Turns that could not be given back are paid for, so they go to newcomers. With none, news may have been missed. */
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

  #refusal(prospect: Prospect, nowMs: number): TokenwellError | undefined {
    if (prospect.deadlineMs < this.#pausedUntilMs) return tooLongError();
    return this.#forecast && refusalOf(prospect, this.#forecast, this.#held, nowMs);
  }

  /** Does whatever is due, and sets the timer for what is next. */
  #pump(): void {
    if (this.#holds.size > 0 && this.size > 0) return;
    const nowMs = this.#nowMs;
    const nextTurnMs = this.#release(nowMs);
    if (this.size === 0) {
      this.#rest();
      return;
    }
    const askAtMs = this.#nextAskMs();
    if (askAtMs <= nowMs) void this.#ask(nextAsk(this.#waiters.head, this.#held.tokens, nowMs));
    this.#wakeAt(Math.min(nextTurnMs, askAtMs > nowMs ? askAtMs : NEVER));
  }

  #rest(): void {
    this.#timer?.cancel();
    this.#outageSinceMs = undefined;
    if (this.#canReturnTurns) this.#held.drop(() => true);
    if (this.#phase.name === 'in-line') void this.#ask({ costs: [], withinMs: 0 });
    else if (this.#phase.name === 'ready') this.#phase.askAtMs = 0;
  }

  #nextAskMs(): number {
    const phase = this.#phase;
    if (phase.name === 'asking' || beyond(this.#waiters.totalCost, this.#held.tokens) === 0) return NEVER;
    const { head } = this.#waiters;
    // The place in line is for one cost at one priority.
    const isForAnother = phase.name === 'in-line' && !isAlike(phase.head, head);
    return Math.max(
      isForAnother ? 0 : phase.askAtMs,
      (this.#held.lastAtMs ?? 0) - LEAD_MS,
      this.#pausedUntilMs,
    );
  }

  #wakeAt(timeMs: number): void {
    this.#timer?.cancel();
    if (timeMs !== NEVER) this.#timer = this.#options.clock.after(timeMs - this.#nowMs, () => this.#pump());
  }

  /** Lets go every waiter whose turn has come, and returns the time of the next. */
  #release(nowMs: number): number {
    if (nowMs < this.#pausedUntilMs) return this.#pausedUntilMs;
    if (this.#waiters.head) this.#held.dropMissed(this.#waiters.head.cost, this.#last, nowMs);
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

  #fallbackTurn(cost: Cost, nowMs: number): number {
    if (this.#outageSinceMs === undefined || !this.#carriesOn()) return NEVER;
    const paidMs = this.#options.onUnavailable === 'allow' ? 0 : this.#ownPace.paidUntilMs;
    const atMs = Math.max(nowMs, paidMs, this.#ownPauseMs);
    const untilMs = atMs + LOOK_AHEAD_MS;
    if (atMs === nowMs) this.#hold({ atMs, untilMs, tokens: cost, source: 'fallback', turnAtMs: undefined });
    return atMs;
  }

  #hold(turn: HeldTurn): void {
    this.#held.add(turn);
    if (turn.source === 'server') this.#ownPauseMs = this.#pausedUntilMs;
    if (this.#last) this.#ownPace.note(turn, this.#last);
  }

  async #ask(wanted: Omit<WaitersAsk, 'client'>): Promise<void> {
    const ask = { ...wanted, client: this.#options.client };
    const sent = { atMs: this.#nowMs, head: this.#waiters.head };
    const news: FleetEvent[] = [];
    this.#phase = { name: 'asking', news };
    this.#phase = await this.#options.book(ask).then(
      (booking) => this.#accept(booking, ask, sent),
      (error) => this.#fail(error),
    );
    for (const event of news) this.notify(event);
    this.#pump();
  }

  #accept(booking: PacedBooking, ask: WaitersAsk, sent: { atMs: number; head?: Waiter<Grant> }): Phase {
    const { costs, priorities } = ask;
    // A server that cannot read a list of costs has booked nothing, and says nothing of the pace.
    if (costs.length === 0 || (costs.some(isList) && !isItemised(booking))) {
      if (costs.length > 0) this.#refuse((waiter) => unsupportedBy(booking, waiter));
      return { name: 'ready', askAtMs: 0 };
    }
    const { turns, waitMs } = booking;
    const nowMs = this.#nowMs;
    const held = this.#held;
    held.align(booking, sent.atMs, nowMs);
    this.#last = booking;
    this.#ownPace.heardFromServer();
    this.#outageSinceMs = undefined;
    turns.forEach(({ atMs, untilMs }, index) => {
      const times = { atMs: held.toLocalMs(atMs), untilMs: held.toLocalMs(untilMs), turnAtMs: atMs };
      this.#hold({ ...times, tokens: costs[index] ?? 0, source: 'server' });
    });
    const fromMs = waitMs > 0 ? held.toLocalMs(booking.nowMs + waitMs) : (held.lastAtMs ?? nowMs);
    const priority = priorities?.[Math.min(turns.length, costs.length - 1)] ?? 0;
    // A long queue is costly to walk, and each waiter was checked against the last forecast.
    const mayRefuse =
      this.#waiters.hurried > 0 || !this.#forecast || !hasSameTerms(this.#forecast.booking, booking);
    this.#forecast = { booking, fromMs, cost: waitMs > 0 ? (costs[turns.length] ?? 0) : 0, priority };
    if (mayRefuse) {
      this.#refuse(({ cost, priority, settles, objection, deadlineMs }, ahead) =>
        this.#refusal({ cost, priority, settles, objection, ahead, deadlineMs }, nowMs),
      );
    }
    if (turns.length > 0 || waitMs === 0) return { name: 'ready', askAtMs: 0 };
    this.#ownPace.paidUntilMs = fromMs;
    const askAtMs = Math.max(nowMs + Math.min(LEAD_MS, waitMs), fromMs - LEAD_MS);
    return { name: 'in-line', askAtMs, head: sent.head };
  }

  #refuse(refusalFor: (waiter: Waiter<Grant>, ahead: Cost) => TokenwellError | undefined): void {
    let ahead: Cost = 0;
    for (let waiter = this.#waiters.head; waiter; waiter = waiter.next) {
      const refusal = refusalFor(waiter, ahead);
      if (refusal) this.#waiters.reject(waiter, refusal);
      else ahead = plus(ahead, waiter.cost);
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
