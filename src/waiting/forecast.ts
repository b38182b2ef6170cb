import { TokenwellError } from '../base/errors.js';
import type { PacedBooking } from '../model/service.js';
import type { HeldTurns } from './held-turns.js';
import { tooLongError } from './wait-list.js';

/** What a booking says of the turns that are still to be booked. */
export interface Forecast {
  readonly booking: PacedBooking;
  /** After the turns booked, `cost` comes no sooner than `fromMs`, and the rest at the limit's rate. */
  readonly fromMs: number;
  readonly cost: number;
}

export interface Prospect {
  readonly cost: number;
  /** The tokens that go to earlier waiters. */
  readonly ahead: number;
  readonly deadlineMs: number;
}

/** Why a waiter is already known to fail. */
export function refusalOf(
  { cost, ahead, deadlineMs }: Prospect,
  forecast: Forecast,
  held: HeldTurns,
): TokenwellError | undefined {
  const { capacity, perSecond, atOnce } = forecast.booking;
  if (cost > capacity)
    return new TokenwellError(
      'COST_TOO_HIGH',
      `a cost of ${cost} can never fit a limit of ${capacity} at once`,
    );
  if (deadlineMs === Number.POSITIVE_INFINITY) return undefined;
  const paced = Math.max(0, ahead + cost - held.tokens - atOnce - forecast.cost);
  const soonestMs = held.readyAtMs(ahead + cost) ?? forecast.fromMs + (paced * 1000) / perSecond;
  return soonestMs > deadlineMs ? tooLongError() : undefined;
}
