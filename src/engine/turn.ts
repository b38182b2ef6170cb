import { invalidArgument } from '../base/errors.js';
import { algorithmOf } from '../counting/algorithms/table.js';
import { paceOf, rateForNow } from '../counting/pace.js';
import { type Limit, MAX_WINDOW_MS } from '../model/limit.js';
import type { FleetEvent, PacedBooking, Target } from '../model/service.js';
import type { WeightedKey } from '../model/store.js';
import { type Booking, MAX_PAUSE_MS, MAX_TURNS, type TurnAsk } from '../model/turn.js';
import { type Context, isLimited, isShadow, noteClients, resolveAll } from './context.js';
import { publicId } from './counter-id.js';
import { applyReplaces, type Resolved } from './resolve.js';

/** The distinct keys that a waiter waits on. A shadow rule's limits make nobody wait. */
function lanesOf(resolved: readonly Resolved[], context: Context): WeightedKey[] {
  const lanes = new Map<string, WeightedKey>();
  for (const item of resolved) {
    const key = isShadow(item, context) ? { id: item.key.id, limits: [] } : item.key;
    lanes.set(key.id, { key, weight: (lanes.get(key.id)?.weight ?? 0) + 1 });
  }
  return [...lanes.values()];
}

async function countTurns(context: Context, item: Resolved, cost: number): Promise<void> {
  const counts = isLimited(item) && isShadow(item, context);
  const [reading] = counts ? await context.store.charge([{ key: item.key, cost, role: 'advisory' }]) : [];
  const denied = reading?.over ? cost : 0;
  context.observer.hits(item, { allowed: cost - denied, denied, gauge: isLimited(item) ? 'booked' : 'none' });
}

/** The highest cost that can ever fit every lane. */
function capacityOf(lanes: readonly WeightedKey[]): number {
  return Math.min(
    ...lanes.flatMap(({ key, weight }) => key.limits.map(({ capacity }) => Math.floor(capacity / weight))),
  );
}

/** As far as the first cost that can never fit. If that is the very first, it only looks. */
function bookable({ client, costs, withinMs }: TurnAsk, capacity: number): TurnAsk {
  const tooHigh = costs.findIndex((cost) => cost > capacity);
  if (tooHigh === 0) return { client, costs: [1], withinMs: 0, purpose: 'look' };
  const count = tooHigh < 0 ? MAX_TURNS : Math.min(MAX_TURNS, tooHigh);
  return { client, costs: costs.slice(0, count), withinMs: Math.min(withinMs, MAX_WINDOW_MS) };
}

/** A bucket can hold its capacity; a window can give its own and, at its edge, the next one's. */
function atOnceUnder(pacing: Limit, { allowances, waitMs, turns, nowMs }: Booking): number {
  const isDrained = allowances.length === 1 && (waitMs > 0 || (turns.at(-1)?.atMs ?? 0) > nowMs);
  return pacing.capacity * ((algorithmOf(pacing).hasWindows ? 2 : 1) - Number(isDrained));
}

/** Books turns for a client's next few waiters. */
export async function book(context: Context, target: Target, wanted: TurnAsk): Promise<PacedBooking> {
  const resolved = applyReplaces(resolveAll(context, target));
  const lanes = lanesOf(resolved, context);
  const capacity = capacityOf(lanes);
  const ask = bookable(wanted, capacity);
  const found = await context.store.book(lanes, ask);
  // A booking does not say whose line is the longest.
  noteClients(context, resolved.length === 1 ? resolved[0] : undefined, found.clients);
  const booking = ask.purpose === 'look' ? { ...found, waitMs: 0 } : found;
  const { allowances, ...times } = booking;
  const booked = ask.costs.slice(0, booking.turns.length).reduce((sum, cost) => sum + cost, 0);
  if (booked > 0) await Promise.all(resolved.map((item) => countTurns(context, item, booked)));
  const rates = allowances.map(rateForNow);
  const pacing = allowances[rates.indexOf(Math.min(...rates))]?.limit;
  return {
    ...times,
    counters: lanes.map(({ key }) => publicId(key.id)),
    capacity,
    limit: target.descriptors[0]?.bucket?.maxTokens ?? pacing?.requests ?? Number.POSITIVE_INFINITY,
    ...paceOf(allowances),
    atOnce: pacing ? atOnceUnder(pacing, booking) : 0,
  };
}

/** Stops every client on these keys, and tells those that hold turns. */
export async function pause(context: Context, target: Target, durationMs: number): Promise<FleetEvent[]> {
  if (!(durationMs >= 0 && durationMs <= MAX_PAUSE_MS))
    throw invalidArgument('a pause lasts from 0 ms to a year');
  const paused = lanesOf(resolveAll(context, target), context).map(async ({ key }) => {
    const untilMs = await context.store.pause(key, Math.ceil(durationMs));
    const event: FleetEvent = { kind: 'paused', counter: publicId(key.id), untilMs };
    await context.store.publish(event);
    return event;
  });
  return Promise.all(paused);
}
