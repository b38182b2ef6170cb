import { TokenwellError } from '../base/errors.js';
import { beyond, type Cost, isList, plus, tokensOn } from '../model/cost.js';
import type { PacedBooking } from '../model/service.js';
import type { WaitersAsk } from '../model/turn.js';
import type { HeldTurns } from './held-turns.js';
import { earningMs, isItemised, pacesFor } from './paces.js';
import { tooLongError, type Waiter, type WaitList } from './wait-list.js';

/** What a booking says of the turns that are still to be booked. */
export interface Forecast {
  readonly booking: PacedBooking;
  /** After the turns booked, `cost` comes no sooner than `fromMs`, and the rest at the limit's rate. */
  readonly fromMs: number;
  readonly cost: Cost;
  /** Of that cost. The forecast says nothing of a more urgent waiter. */
  readonly priority: number;
}

export interface Prospect
  extends Pick<Waiter<unknown>, 'cost' | 'priority' | 'settles' | 'objection' | 'deadlineMs'> {
  /** The tokens that go to earlier waiters. */
  readonly ahead: Cost;
}

/** `held` has the booking's turns already. */
export function forecastOf(booking: PacedBooking, ask: WaitersAsk, held: HeldTurns, nowMs: number): Forecast {
  const { turns, waitMs } = booking;
  const priority = ask.priorities?.[Math.min(turns.length, ask.costs.length - 1)] ?? 0;
  if (waitMs === 0) return { booking, fromMs: held.lastAtMs ?? nowMs, cost: 0, priority };
  return {
    booking,
    fromMs: held.toLocalMs(booking.nowMs + waitMs),
    cost: ask.costs[turns.length] ?? 0,
    priority,
  };
}

/** Why the server that made a booking cannot serve a waiter. */
export function unsupportedBy(
  booking: PacedBooking,
  { cost, settles }: Pick<Prospect, 'cost' | 'settles'>,
): TokenwellError | undefined {
  if (isItemised(booking) || !(settles || isList(cost))) return undefined;
  const feature = settles ? 'actualCost' : 'a list of costs';
  return new TokenwellError('UNSUPPORTED', `${feature} needs a Tokenwell server of a later release`);
}

/** Whether a waiter without a deadline that one booking let stay would be let stay by the other. */
export function hasSameTerms(a: PacedBooking, b: PacedBooking): boolean {
  const terms = ({ capacity, lanes, maxConcurrent }: PacedBooking) =>
    JSON.stringify([capacity, maxConcurrent, lanes.map((lane) => [lane.capacity, lane.descriptors])]);
  return terms(a) === terms(b);
}

function tooHigh(cost: Cost, booking: PacedBooking): TokenwellError | undefined {
  for (const { descriptors, capacity } of pacesFor(cost, booking)) {
    const tokens = tokensOn(cost, descriptors);
    if (tokens > capacity)
      return new TokenwellError(
        'COST_TOO_HIGH',
        `a cost of ${tokens} can never fit a limit of ${capacity} at once`,
      );
  }
  return undefined;
}

/** Why a waiter is already known to fail. */
export function refusalOf(
  prospect: Prospect,
  forecast: Forecast,
  held: HeldTurns,
  nowMs: number,
): TokenwellError | undefined {
  const { cost, priority, ahead, deadlineMs } = prospect;
  const { booking, fromMs } = forecast;
  const never = prospect.objection?.(booking) ?? unsupportedBy(booking, prospect) ?? tooHigh(cost, booking);
  if (never || deadlineMs === Number.POSITIVE_INFINITY || priority > forecast.priority) return never;
  const needed = plus(ahead, cost);
  const paced = beyond(needed, plus(held.tokens, forecast.cost));
  const soonestMs = held.readyAtMs(needed) ?? fromMs + earningMs(paced, booking, { fromFull: true });
  // A turn that is ready now is still of use to a waiter whose time ran out while the server answered.
  return soonestMs > Math.max(deadlineMs, nowMs) ? tooLongError() : undefined;
}

export function refuseAmong<Result>(
  waiters: WaitList<Result>,
  refusalFor: (prospect: Prospect) => TokenwellError | undefined,
): void {
  let ahead: Cost = 0;
  for (let waiter = waiters.head; waiter; waiter = waiter.next) {
    const { cost, priority, settles, objection, deadlineMs } = waiter;
    const refusal = refusalFor({ cost, priority, settles, objection, deadlineMs, ahead });
    if (refusal) waiters.reject(waiter, refusal);
    else ahead = plus(ahead, cost);
  }
}
