import { invalidArgument } from '../base/errors.js';
import { paceOf, rateForNow } from '../counting/pace.js';
import type { SlotAsk } from '../counting/slot.js';
import { MAX_PAUSE_MS, MAX_TURNS, type TurnAsk } from '../counting/turn.js';
import { MAX_WINDOW_MS } from '../model/limit.js';
import type { FleetEvent, PacedBooking, Slots, Target } from '../model/service.js';
import type { WeightedKey } from '../model/store.js';
import { type Context, isLimited, resolveAll } from './context.js';
import { publicId } from './counter-id.js';
import { applyReplaces, type Resolved } from './resolve.js';

function isShadow({ rule }: Resolved, context: Context): boolean {
  return rule?.shadowMode === true || context.options.shadowMode === true;
}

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
  context.observer.hits(item, { allowed: cost - denied, denied, capacity: 0, room: 0 });
}

/** Books turns for a client's next few waiters. */
export async function book(context: Context, target: Target, ask: TurnAsk): Promise<PacedBooking> {
  const resolved = applyReplaces(resolveAll(context, target));
  const lanes = lanesOf(resolved, context);
  const limits = lanes.flatMap(({ key, weight }) => key.limits.map((limit) => ({ limit, weight })));
  const capacity = Math.min(...limits.map(({ limit, weight }) => Math.floor(limit.capacity / weight)));
  const tooHigh = ask.costs.findIndex((cost) => cost > capacity);
  const costs = ask.costs.slice(0, Math.min(MAX_TURNS, tooHigh < 0 ? MAX_TURNS : tooHigh));
  const withinMs = Math.min(ask.withinMs, MAX_WINDOW_MS);
  // With no cost that fits, it asks for a turn in the past: that books nothing, but finds the client's share.
  const wanted = tooHigh === 0 ? { costs: [1], withinMs: -1 } : { costs, withinMs };
  const { allowances, ...booking } = await context.store.book(lanes, { client: ask.client, ...wanted });
  const booked = costs.slice(0, booking.turns.length).reduce((sum, cost) => sum + cost, 0);
  if (booked > 0) await Promise.all(resolved.map((item) => countTurns(context, item, booked)));
  const rates = allowances.map(rateForNow);
  const pacing = allowances[rates.indexOf(Math.min(...rates))]?.limit;
  const waitMs = tooHigh === 0 ? 0 : booking.waitMs;
  const drained = limits.length === 1 && (waitMs > 0 || (booking.turns.at(-1)?.atMs ?? 0) > booking.nowMs);
  // A bucket can hold its capacity; a window can give its own and, at its edge, the next one's.
  const capacitiesAhead = (pacing?.algorithm === 'token_bucket' ? 1 : 2) - Number(drained);
  return {
    ...booking,
    waitMs,
    counters: lanes.map(({ key }) => publicId(key.id)),
    capacity,
    limit: target.descriptors[0]?.bucket?.maxTokens ?? pacing?.requests ?? Number.POSITIVE_INFINITY,
    ...paceOf(allowances),
    atOnce: (pacing?.capacity ?? 0) * capacitiesAhead,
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

export async function holdSlots(context: Context, target: Target, ask: SlotAsk): Promise<Slots> {
  const [item, ...others] = resolveAll(context, target);
  if (!item || others.length > 0) throw invalidArgument('slots are held on one descriptor at a time');
  const counter = publicId(item.key.id);
  const max = isShadow(item, context) ? undefined : item.rule?.maxConcurrent;
  if (max === undefined) return { counter, max: 0, granted: ask.wanting };
  const { granted, othersMayGo } = await context.store.holdSlots(item.key, ask, max);
  // Waiters also ask when they renew, so a lost announcement only delays them.
  if (othersMayGo) context.store.publish({ kind: 'freed', counter }).catch(() => {});
  return { counter, max, granted };
}
