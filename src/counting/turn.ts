import type { Allowance } from '../model/pace.js';
import { type Booking, LOOK_AHEAD_MS, MAX_TURNS, type Turn, type TurnAsk } from '../model/turn.js';
import { algorithmOf } from './algorithms/table.js';
import {
  bookAt,
  COLLECT_MS,
  earliestMs,
  isWaiting,
  type Lane,
  notePriority,
  outrankedUntilMs,
  priorityOf,
  RETURN_MS,
  reachMs,
  serveLine,
  type TurnMember,
} from './line.js';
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
  /** A more urgent client has waiters on one of the lanes, so nothing is booked. */
  readonly isOutranked: boolean;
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

function costOn(lane: Lane, ask: TurnAsk, turn: number): number {
  return lane.costs?.[turn] ?? (ask.costs[turn] ?? 0) * lane.weight;
}

function priorityAt(ask: TurnAsk, turn: number): number {
  return ask.priorities?.[turn] ?? 0;
}

function takeSeat(lane: Lane, ask: TurnAsk, nowMs: number): Seat {
  const asked = ask.costs.reduce((sum, _, turn) => sum + costOn(lane, ask, turn), 0);
  for (const meter of lane.meters) noteAsked(meter, asked);
  const own = enrol(lane.line, { client: ask.client, untilMs: 0, cost: 0, turnAtMs: 0 });
  own.priority = priorityAt(ask, 0);
  own.backlogUntilMs = 0;
  notePriority(lane.line, own.priority, nowMs);
  const cost = costOn(lane, ask, 0);
  return { lane, own, cost, firstMs: serveLine(lane, own, cost, nowMs) };
}

function outrankedOnAny(seats: readonly Seat[], priority: number, nowMs: number): number {
  return Math.max(0, ...seats.map(({ lane, own }) => outrankedUntilMs(lane, own, priority, nowMs)));
}

function openRound(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Round {
  const seats = lanes.map((lane) => takeSeat(lane, ask, nowMs));
  // A turn that was booked for the caller is paid for, whoever has come since.
  const collects = seats.some(({ own }) => own.turnAtMs > 0);
  const outrankedMs = collects ? 0 : outrankedOnAny(seats, priorityAt(ask, 0), nowMs);
  const reachesMs = lanes.map((lane) => reachMs(lane, priorityAt(ask, 0)));
  return {
    ask,
    seats,
    clients: Math.max(1, ...lanes.map(({ line }) => line.members.length)),
    firstMs: Math.max(ask.notBeforeMs?.[0] ?? nowMs, outrankedMs, ...seats.map(({ firstMs }) => firstMs)),
    isOutranked: outrankedMs > 0,
    horizonMs: nowMs + Math.min(ask.withinMs, collects ? LOOK_AHEAD_MS : Math.min(...reachesMs)),
    turns: [],
  };
}

/** For a first turn that cannot be booked yet: the caller keeps a place on the lanes that hold it up. */
function joinLine({ ask, seats, firstMs, horizonMs }: Round, nowMs: number): void {
  const willWait = ask.purpose !== 'look' && firstMs <= nowMs + ask.withinMs;
  for (const seat of seats) {
    const queues = willWait && seat.firstMs > horizonMs;
    seat.own.cost = queues ? seat.cost : 0;
    seat.own.turnAtMs = 0;
    seat.own.untilMs = (queues ? firstMs : nowMs) + LOOK_AHEAD_MS;
    if (queues) seat.own.backlogUntilMs = seat.firstMs + RETURN_MS;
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

function mustYield(seats: readonly Seat[], priority: number, nowMs: number): boolean {
  const waitsAsUrgently = (member: TurnMember) => isWaiting(member) && priorityOf(member) >= priority;
  return (
    outrankedOnAny(seats, priority, nowMs) > 0 ||
    seats.some(({ lane }) => lane.line.members.some(waitsAsUrgently))
  );
}

/** The tokens of a lane that one booking may cover. */
function roundOn({ meters }: Lane, clients: number): number {
  return (Math.min(...allowancesOf(meters).map(rateForNow)) * ROUND_MS) / 1000 / clients;
}

/** Books on to the end of the caller's round. Returns how long until the next cost could be; zero if not known. */
function bookRest({ ask, seats, clients, firstMs, horizonMs, turns }: Round, nowMs: number): number {
  const rounds = seats.map(({ lane, cost }) => ({ lane, left: roundOn(lane, clients) - cost }));
  let atMs = firstMs;
  for (let turn = 1; turn < (ask.notBeforeMs ?? ask.costs).length; turn++) {
    const priority = priorityAt(ask, turn);
    if ((turn === 1 || priority !== priorityAt(ask, turn - 1)) && mustYield(seats, priority, nowMs)) return 0;
    const timesMs = seats.map(({ lane }) => earliestMs(lane, costOn(lane, ask, turn), nowMs));
    atMs = Math.max(atMs, ask.notBeforeMs?.[turn] ?? nowMs, ...timesMs);
    // Tokens that are free now keep nobody waiting, so they do not count towards the round.
    if (atMs > nowMs) {
      for (const round of rounds) round.left -= costOn(round.lane, ask, turn);
      if (atMs > horizonMs || rounds.some(({ left }) => left < 0)) return atMs - nowMs;
    }
    for (const { lane } of seats) bookAt(lane, costOn(lane, ask, turn), atMs);
    turns.push(turnAt(seats, atMs));
  }
  return 0;
}

/** A caller with more waiters keeps lower priorities off the lanes that hold it up, until it is back. */
function noteBacklog({ ask, seats, turns }: Round, nowMs: number): void {
  if (turns.length === ask.costs.length && turns.length < MAX_TURNS) return;
  const next = Math.min(turns.length, ask.costs.length - 1);
  const timesMs = seats.map(({ lane }) => earliestMs(lane, costOn(lane, ask, next), nowMs));
  const nextMs = Math.max(...timesMs);
  seats.forEach(({ own }, index) => {
    own.priority = priorityAt(ask, next);
    if (nextMs > nowMs && timesMs[index] === nextMs)
      own.backlogUntilMs = (turns.at(-1)?.atMs ?? 0) + RETURN_MS;
  });
}

/** Returns how many still wait on a lane where the client had a place. */
function leaveLines(client: string, lanes: readonly Lane[]): number {
  let leftWaiting = 0;
  for (const { line } of lanes) {
    const hadPlace = line.members.some((member) => member.client === client && isWaiting(member));
    leave(line, client);
    if (hadPlace) leftWaiting = Math.max(leftWaiting, line.members.filter(isWaiting).length);
  }
  return leftWaiting;
}

/** Books turns on every lane at once: by priority and then first come, first served, a bounded round at a time. */
export function bookTurns(ask: TurnAsk, lanes: readonly Lane[], nowMs: number): Booking {
  if (ask.costs.length === 0)
    return { nowMs, turns: [], waitMs: 0, clients: leaveLines(ask.client, lanes), allowances: [] };
  const round = openRound(ask, lanes, nowMs);
  let waitMs = round.firstMs - nowMs;
  if (ask.purpose === 'look' || round.isOutranked || round.firstMs > round.horizonMs) joinLine(round, nowMs);
  else {
    bookFirst(round);
    waitMs = bookRest(round, nowMs);
    noteBacklog(round, nowMs);
  }
  return { nowMs, turns: round.turns, waitMs, clients: round.clients, allowances: allowancesOn(lanes) };
}
