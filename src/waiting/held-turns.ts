import type { PacedBooking } from '../model/service.js';

export type TurnSource = 'server' | 'fallback';

export interface HeldTurn {
  /** Monotonic. */
  readonly atMs: number;
  readonly untilMs: number;
  readonly source: TurnSource;
  tokens: number;
}

/** A turn used later than this would crowd the ones that follow it. */
const LATE_MS = 25;
/** A process that is always late still gets a turn after missing this many times. */
const MAX_MISSES = 3;
/** How fast the two clocks are allowed to drift apart. */
const DRIFT = 1e-3;

/** The turns that one queue holds, on the local clock. */
export class HeldTurns {
  #turns: HeldTurn[] = [];
  #misses = 0;
  /** Local time minus store time, by the quickest reply so far. */
  #offsetMs = Number.POSITIVE_INFINITY;
  #offsetAtMs = 0;

  get tokens(): number {
    return this.#turns.reduce((sum, turn) => sum + turn.tokens, 0);
  }

  get lastAtMs(): number | undefined {
    return this.#turns.at(-1)?.atMs;
  }

  hasTurnsAfter(timeMs: number): boolean {
    return this.#turns.some((turn) => turn.atMs >= timeMs);
  }

  toLocalMs(storeMs: number): number {
    return storeMs + this.#offsetMs;
  }

  /** A reply that was slow to arrive must not shift its turns into those of other processes. */
  align({ nowMs }: PacedBooking, sentAtMs: number, receivedAtMs: number): void {
    const drifted = this.#offsetMs + (receivedAtMs - this.#offsetAtMs) * DRIFT;
    const fits = nowMs + drifted >= sentAtMs;
    this.#offsetMs = Math.min(fits ? drifted : Number.POSITIVE_INFINITY, receivedAtMs - nowMs);
    this.#offsetAtMs = receivedAtMs;
  }

  add(turn: HeldTurn): void {
    this.#turns.push(turn);
  }

  /** When the turns held add up to this cost. */
  readyAtMs(cost: number): number | undefined {
    let tokens = 0;
    return this.#turns.find((turn) => {
      tokens += turn.tokens;
      return tokens >= cost;
    })?.atMs;
  }

  spend(cost: number): TurnSource {
    let source: TurnSource = 'server';
    let left = cost;
    for (let turn = this.#turns[0]; turn && left > 0; turn = this.#turns[0]) {
      const taken = Math.min(left, turn.tokens);
      turn.tokens -= taken;
      left -= taken;
      source = turn.source;
      if (turn.tokens === 0) this.#turns.shift();
    }
    this.#misses = 0;
    return source;
  }

  drop(isVoid: (turn: Readonly<HeldTurn>) => boolean): void {
    this.#turns = this.#turns.filter((turn) => !isVoid(turn));
  }

  /** After a stall, keeps only the newest of the turns that fell due, so that no bunch goes out. */
  dropMissed(cost: number, perSecond: number, nowMs: number): void {
    this.drop((turn) => turn.untilMs <= nowMs);
    if ((this.readyAtMs(cost) ?? nowMs) >= nowMs - LATE_MS) return;
    const due = this.#turns.filter((turn) => turn.atMs <= nowMs);
    const newestMs = due.at(-1)?.atMs ?? nowMs;
    const tokens = due.reduce((sum, turn) => sum + (turn.atMs === newestMs ? turn.tokens : 0), 0);
    const halfGapMs = (1000 * tokens) / perSecond / 2;
    const usable =
      perSecond === Number.POSITIVE_INFINITY ||
      nowMs - newestMs <= Math.max(LATE_MS, halfGapMs) ||
      ++this.#misses > MAX_MISSES;
    this.drop((turn) => (usable ? turn.atMs < newestMs : turn.atMs <= nowMs));
  }
}
