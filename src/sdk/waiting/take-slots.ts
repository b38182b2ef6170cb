import type { WaitOptions } from '../../waiting/wait-list.js';
import type { SlotGate } from './slot-gate.js';

export interface HeldSlot {
  readonly gate: SlotGate;
  release(): void;
}

/** Gates are looked up each time, because an idle one may be forgotten while the call waits at another. */
type GateLookup = () => SlotGate;

export function releaseAll(held: HeldSlot[]): void {
  for (const slot of held.splice(0)) slot.release();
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
    const heldCounters = () => (gate.counter === '' ? [] : held.map((slot) => slot.gate.counter));
    const covered = () => heldCounters().includes(gate.counter);
    const outOfOrder = () => heldCounters().some((counter) => counter >= gate.counter);
    // The wait for an earlier slot may have been long.
    if (covered()) await gate.learnCounter(remaining());
    if (covered()) continue;
    const release =
      !outOfOrder() && (await gate.enter(remaining(), held.length > 0 ? outOfOrder : undefined));
    if (!release) {
      releaseAll(held);
      return takeSlots(gates, held, remaining);
    }
    if (covered()) release();
    else held.push({ gate, release });
  }
}
