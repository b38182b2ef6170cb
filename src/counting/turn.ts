import { UNIT_MS } from '../model/limit.js';
import { advance, type Meter, noteAsked, spend, waitMs, windowEndMs } from './meter.js';
import { type Allowance, allowancesOf, rateForNow } from './pace.js';
import { enrol, type Member, moveToBack, type Roster } from './roster.js';

/** No turn is booked further ahead than this, so it is all that a crash can waste. */
export const LOOK_AHEAD_MS = 1000;
/** One booking covers this much of the rate, divided by the clients that are waiting. */
export const ROUND_MS = 400;
/** After a pause, a window's tokens are spread over this long. */
export const RESUME_MS = 1000;
/** A turn booked for a client in its absence is still good this long after its time. */
export const COLLECT_MS = 50;
export const MAX_TURNS = 256;
export const MAX_PAUSE_MS = UNIT_MS.year;

export interface TurnAsk {
  readonly client: string;
  /** One turn for each, in order. An empty list gives up the client's place in line. */
  readonly costs: readonly number[];
  /** Turns later than this are of no use to the client. */
  readonly withinMs: number;
  /** For each cost, the earliest time that other keys allow. */
  readonly notBeforeMs?: readonly number[];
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
  readonly clients: number;
  /** Of every limit, afterwards. */
  readonly allowances: readonly Allowance[];
}

export interface TurnMember extends Member {
  /** Above zero while the client is in line for a turn beyond the look-ahead. */
  cost: number;
  /** Set once that turn has been booked for it. */
  turnAtMs: number;
}

/** One key of a booking. Its roster's mark is the end of the last pause. */
export interface Lane {
  readonly meters: readonly Meter[];
  readonly line: Roster<TurnMember>;
  /** How many of the call's descriptors draw on this key. */
  readonly weight: number;
}

function earliestMs({ meters, line }: Lane, cost: number, nowMs: number): number {
  let timeMs = Math.max(nowMs, line.markMs);
  for (const meter of meters) {
    const { limit, counter } = meter;
    timeMs = Math.max(timeMs, nowMs + waitMs(meter, cost, nowMs));
    if (limit.algorithm !== 'token_bucket' && counter.atMs < line.markMs + RESUME_MS) {
      timeMs = Math.max(timeMs, counter.atMs + (cost * Math.min(RESUME_MS, limit.windowMs)) / limit.requests);
    }
  }
  return timeMs;
}

/** A turn is a charge made at its own time. The counter moves there, so later callers queue behind it. */
function bookAt({ meters }: Lane, cost: number, atMs: number): void {
  for (const meter of meters) {
    advance(meter, atMs);
    spend(meter, cost);
    meter.counter.heldUntilMs = Math.max(meter.counter.heldUntilMs, atMs);
  }
}

/** Books for those ahead in line whose turn has come near, and returns the caller's own first time. */
function serveLine(lane: Lane, own: TurnMember, cost: number, nowMs: number): number {
  if (own.turnAtMs + COLLECT_MS >= nowMs && own.cost >= cost) return Math.max(nowMs, own.turnAtMs);
  if (own.cost === 0 || own.turnAtMs > 0) moveToBack(lane.line, own);
  own.turnAtMs = 0;
  let current = lane;
  for (const place of lane.line.members) {
    if (place === own) break;
    if (place.cost === 0 || place.turnAtMs > 0) continue;
    const atMs = earliestMs(current, place.cost, nowMs);
    if (atMs === Number.POSITIVE_INFINITY) continue;
    if (current === lane && atMs > nowMs + LOOK_AHEAD_MS) {
      // Too far to book: go on with a copy, to estimate.
      current = {
        ...lane,
        meters: lane.meters.map(({ limit, counter }) => ({ limit, counter: { ...counter } })),
      };
    }
    bookAt(current, place.cost, atMs);
    if (current === lane) place.turnAtMs = atMs;
  }
  return earliestMs(current, cost, nowMs);
}

function turnAt(lanes: readonly Lane[], atMs: number): Turn {
  const fixed = lanes
    .flatMap((lane) => lane.meters)
    .filter(({ limit }) => limit.algorithm === 'fixed_window');
  return {
    atMs,
    untilMs: Math.min(atMs + LOOK_AHEAD_MS, ...fixed.map(({ limit }) => windowEndMs(limit, atMs))),
  };
}

function allowancesOn(lanes: readonly Lane[]): Allowance[] {
  return lanes.flatMap(({ meters, weight }) => allowancesOf(meters, weight));
}

function bookRound(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Omit<Booking, 'allowances'> {
  const [firstCost] = ask.costs;
  if (firstCost === undefined) {
    for (const { line } of lanes) line.members = line.members.filter((place) => place.client !== ask.client);
    return { nowMs, turns: [], waitMs: 0, clients: 0 };
  }
  const asked = ask.costs.reduce((sum, cost) => sum + cost);
  const seats = lanes.map((lane) => {
    for (const meter of lane.meters) noteAsked(meter, asked);
    const own = enrol(lane.line, { client: ask.client, untilMs: 0, cost: 0, turnAtMs: 0 });
    return { lane, own, firstMs: serveLine(lane, own, firstCost * lane.weight, nowMs) };
  });
  const clients = Math.max(1, ...lanes.map(({ line }) => line.members.length));
  const horizonMs = nowMs + Math.min(LOOK_AHEAD_MS, ask.withinMs);
  const firstMs = Math.max(ask.notBeforeMs?.[0] ?? nowMs, ...seats.map((seat) => seat.firstMs));

  if (firstMs > horizonMs) {
    const willWait = firstMs <= nowMs + ask.withinMs;
    for (const seat of seats) {
      const queues = willWait && seat.firstMs > horizonMs;
      seat.own.cost = queues ? firstCost * seat.lane.weight : 0;
      seat.own.turnAtMs = 0;
      seat.own.untilMs = (queues ? firstMs : nowMs) + LOOK_AHEAD_MS;
    }
    return { nowMs, turns: [], waitMs: firstMs - nowMs, clients };
  }

  for (const { lane, own } of seats) {
    if (own.turnAtMs + COLLECT_MS < firstMs) bookAt(lane, firstCost * lane.weight, firstMs);
    own.cost = 0;
    own.turnAtMs = 0;
    own.untilMs = firstMs + LOOK_AHEAD_MS;
  }
  const turns = [turnAt(lanes, firstMs)];
  const rates = allowancesOn(lanes).map(rateForNow);
  let roundLeft = (Math.min(...rates) * ROUND_MS) / 1000 / clients - firstCost;
  const othersWait = lanes.some(({ line }) =>
    line.members.some((place) => place.cost > 0 && !place.turnAtMs),
  );
  let lastMs = firstMs;
  for (const cost of othersWait ? [] : ask.costs.slice(1)) {
    const times = lanes.map((lane) => earliestMs(lane, cost * lane.weight, nowMs));
    lastMs = Math.max(lastMs, ask.notBeforeMs?.[turns.length] ?? nowMs, ...times);
    // Tokens that are free now keep nobody waiting, so they do not count towards the round.
    if (lastMs > nowMs) roundLeft -= cost;
    if (lastMs > horizonMs || (lastMs > nowMs && roundLeft < 0))
      return { nowMs, turns, waitMs: lastMs - nowMs, clients };
    for (const lane of lanes) bookAt(lane, cost * lane.weight, lastMs);
    turns.push(turnAt(lanes, lastMs));
  }
  return { nowMs, turns, waitMs: 0, clients };
}

/** Books turns on every lane at once: first come, first served, a bounded round at a time. */
export function bookTurns(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Booking {
  return { ...bookRound(ask, lanes, nowMs), allowances: allowancesOn(lanes) };
}

/** Holds a key until a time. A bucket is left with one token, so that it resumes at its pace. */
export function applyPause({ meters, line }: Lane, untilMs: number): void {
  line.markMs = Math.max(line.markMs, untilMs);
  for (const place of line.members) if (place.turnAtMs < untilMs) place.turnAtMs = 0;
  for (const meter of meters) {
    const { limit, counter } = meter;
    advance(meter, untilMs);
    counter.heldUntilMs = Math.max(counter.heldUntilMs, untilMs);
    if (limit.algorithm === 'token_bucket') counter.used = Math.max(counter.used, limit.capacity - 1);
  }
}
