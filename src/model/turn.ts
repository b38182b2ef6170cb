import type { Cost } from './cost.js';
import { UNIT_MS } from './limit.js';
import type { Allowance } from './pace.js';

/** No turn is booked further ahead than this, so it is all that a crash can waste. */
export const LOOK_AHEAD_MS = 1000;

export const MAX_TURNS = 256;

export const MAX_PAUSE_MS = UNIT_MS.year;

/** Priorities are 32-bit on the wire. */
export const MAX_PRIORITY = 2 ** 31 - 1;

/** What a queue asks of a server. */
export interface WaitersAsk {
  readonly client: string;
  /** One turn for each, in order. An empty list gives up the client's place in line. */
  readonly costs: readonly Cost[];
  /** For each cost, highest first. Default 0. */
  readonly priorities?: readonly number[] | undefined;
  /** Turns later than this are of no use to the client. */
  readonly withinMs: number;
}

/** What the engine asks of a store. */
export interface TurnAsk extends WaitersAsk {
  readonly costs: readonly number[];
  /** The earliest times that other keys allow. Costs past the end of this list are not booked. */
  readonly notBeforeMs?: readonly number[];
  /** A `look` books nothing and takes no place in line: it only finds the client's part of the rate. */
  readonly purpose?: 'book' | 'look';
}

export interface Turn {
  readonly atMs: number;
  /** The turn is void after this, because its window has ended. */
  readonly untilMs: number;
}

export interface Booking {
  readonly nowMs: number;
  /** For the first so many costs. */
  readonly turns: readonly Turn[];
  /** How long until the first cost that was not booked could be; zero when that is not known. */
  readonly waitMs: number;
  /** When the client gives up its place: how many it leaves waiting. */
  readonly clients: number;
  /** Of every limit, afterwards. */
  readonly allowances: readonly Allowance[];
}
