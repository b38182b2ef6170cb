import type { WaitOptions } from '../../waiting/wait-list.js';
import type { Slot, SlotGate } from './slot-gate.js';

export interface HeldSlot {
  readonly gate: SlotGate;
  readonly slot: Slot;
  /** Its place in the call. */
  readonly descriptor: number;
}

/** Gates are looked up each time, because an idle one may be forgotten while the call waits at another. */
type GateLookup = () => SlotGate;

export function releaseAll(held: HeldSlot[]): Promise<unknown> | undefined {
  const told = held.splice(0).flatMap(({ slot }) => slot.release() ?? []);
  return told.length > 0 ? Promise.all(told) : undefined;
}

function inCounterOrder(gates: readonly GateLookup[]): readonly GateLookup[] {
  if (gates.length < 2) return gates;
  return gates
    .map((lookup) => ({ lookup, counter: lookup().counter }))
    .sort((a, b) => Number(a.counter > b.counter) - Number(a.counter < b.counter))
    .map(({ lookup }) => lookup);
}

/**
 * Adds one slot on each counter to `held`. A call waits only for a counter that sorts after those it holds,
 * so it cannot wait for itself, nor two calls for each other. Descriptors can share a counter, and only
 * the server's replies tell which, so it asks before it queues. If an outage or a reload still leaves it
 * out of order, it lets go and starts again.
 */
export async function takeSlots(
  gates: readonly GateLookup[],
  held: HeldSlot[],
  remaining: () => WaitOptions,
): Promise<void> {
  if (gates.length > 1) await Promise.all(gates.map((lookup) => lookup().learnCounter(remaining())));
  for (const lookup of inCounterOrder(gates)) {
    const gate = lookup();
    const heldCounters = () => (gate.counter === '' ? [] : held.map((other) => other.gate.counter));
    const covered = () => heldCounters().includes(gate.counter);
    const outOfOrder = () => heldCounters().some((counter) => counter >= gate.counter);
    // The wait for an earlier slot may have been long.
    if (covered()) await gate.learnCounter(remaining());
    if (covered()) continue;
    const slot = !outOfOrder() && (await gate.enter(remaining(), held.length > 0 ? outOfOrder : undefined));
    if (!slot) {
      void releaseAll(held);
      return takeSlots(gates, held, remaining);
    }
    if (covered()) void slot.release();
    else held.push({ gate, slot, descriptor: gates.indexOf(lookup) });
  }
}
