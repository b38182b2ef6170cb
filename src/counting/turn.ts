import type { Allowance } from '../model/pace.js';
import { type Booking, LOOK_AHEAD_MS, type Turn, type TurnAsk } from '../model/turn.js';
import { algorithmOf } from './algorithms/table.js';
import { bookAt, COLLECT_MS, earliestMs, isWaiting, type Lane, serveLine, type TurnMember } from './line.js';
import { noteAsked } from './meter.js';
import { allowancesOf, rateForNow } from './pace.js';
import { enrol, leave } from './roster.js';
import { windowEndMs } from './window.js';

/** One booking covers this much of the rate, divided by the clients that are waiting. */
export const ROUND_MS = 400;

/** The caller on one lane. */
interface Seat {
  readonly lane: Lane;
  readonly own: TurnMember;
  /** Its first cost on this lane, and the earliest time for it. */
  readonly cost: number;
  readonly firstMs: number;
}

/** One booking while it is worked out. */
interface Round {
  readonly ask: TurnAsk;
  readonly seats: readonly Seat[];
  readonly clients: number;
  /** The first turn's time, which suits every lane. */
  readonly firstMs: number;
  /** No turn is booked past this. */
  readonly horizonMs: number;
  readonly turns: Turn[];
}

function allowancesOn(lanes: readonly Lane[]): Allowance[] {
  return lanes.flatMap(({ meters, weight }) => allowancesOf(meters, weight));
}

function turnAt(seats: readonly Seat[], atMs: number): Turn {
  const edgesMs = seats
    .flatMap(({ lane }) => lane.meters)
    .filter(({ limit }) => algorithmOf(limit).resetsAtEdge)
    .map(({ limit }) => windowEndMs(limit, atMs));
  return { atMs, untilMs: Math.min(atMs + LOOK_AHEAD_MS, ...edgesMs) };
}

function openRound(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Round {
  const asked = ask.costs.reduce((sum, cost) => sum + cost);
  const seats = lanes.map((lane) => {
    for (const meter of lane.meters) noteAsked(meter, asked);
    const own = enrol(lane.line, { client: ask.client, untilMs: 0, cost: 0, turnAtMs: 0 });
    const cost = (ask.costs[0] ?? 0) * lane.weight;
    return { lane, own, cost, firstMs: serveLine(lane, own, cost, nowMs) };
  });
  return {
    ask,
    seats,
    clients: Math.max(1, ...lanes.map(({ line }) => line.members.length)),
    firstMs: Math.max(ask.notBeforeMs?.[0] ?? nowMs, ...seats.map(({ firstMs }) => firstMs)),
    horizonMs: nowMs + Math.min(LOOK_AHEAD_MS, ask.withinMs),
    turns: [],
  };
}

/** For a first turn that is too far to book: the caller keeps a place on the lanes that hold it up. */
function joinLine({ ask, seats, firstMs, horizonMs }: Round, nowMs: number): void {
  const willWait = ask.purpose !== 'look' && firstMs <= nowMs + ask.withinMs;
  for (const seat of seats) {
    const queues = willWait && seat.firstMs > horizonMs;
    seat.own.cost = queues ? seat.cost : 0;
    seat.own.turnAtMs = 0;
    seat.own.untilMs = (queues ? firstMs : nowMs) + LOOK_AHEAD_MS;
  }
}

function bookFirst({ seats, firstMs, turns }: Round): void {
  for (const { lane, own, cost } of seats) {
    const wasBookedForIt = own.turnAtMs + COLLECT_MS >= firstMs;
    if (!wasBookedForIt) bookAt(lane, cost, firstMs);
    own.cost = 0;
    own.turnAtMs = 0;
    own.untilMs = firstMs + LOOK_AHEAD_MS;
  }
  turns.push(turnAt(seats, firstMs));
}

/** Books on to the end of the caller's round. Returns how long until the next cost could be; zero if not known. */
function bookRest({ ask, seats, clients, firstMs, horizonMs, turns }: Round, nowMs: number): number {
  const lanes = seats.map(({ lane }) => lane);
  if (lanes.some(({ line }) => line.members.some(isWaiting))) return 0;
  const rate = Math.min(...allowancesOn(lanes).map(rateForNow));
  let roundLeft = (rate * ROUND_MS) / 1000 / clients - (ask.costs[0] ?? 0);
  let atMs = firstMs;
  for (const cost of ask.costs.slice(1)) {
    const timesMs = lanes.map((lane) => earliestMs(lane, cost * lane.weight, nowMs));
    atMs = Math.max(atMs, ask.notBeforeMs?.[turns.length] ?? nowMs, ...timesMs);
    // Tokens that are free now keep nobody waiting, so they do not count towards the round.
    if (atMs > nowMs) roundLeft -= cost;
    if (atMs > horizonMs || (atMs > nowMs && roundLeft < 0)) return atMs - nowMs;
    for (const lane of lanes) bookAt(lane, cost * lane.weight, atMs);
    turns.push(turnAt(seats, atMs));
  }
  return 0;
}

/** Books turns on every lane at once: first come, first served, a bounded round at a time. */
export function bookTurns(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Booking {
  if (ask.costs.length === 0) {
    for (const { line } of lanes) leave(line, ask.client);
    return { nowMs, turns: [], waitMs: 0, clients: 0, allowances: [] };
  }
  const round = openRound(ask, lanes, nowMs);
  let waitMs = round.firstMs - nowMs;
  if (ask.purpose === 'look' || round.firstMs > round.horizonMs) joinLine(round, nowMs);
  else {
    bookFirst(round);
    waitMs = bookRest(round, nowMs);
  }
  return { nowMs, turns: round.turns, waitMs, clients: round.clients, allowances: allowancesOn(lanes) };
}
