/** What the SDK may count on from the server that it is talking to. */
export interface Abilities {
  /** It grants part of what is asked, so one call can be for several keys and callers, and it takes tokens back. */
  readonly leases: boolean;
  /** `take` may spend from a pool. Otherwise a lease may outlive its window, and it must ask each time. */
  readonly poolIsExact: boolean;
  /** The most that can be asked for ahead of need, on a counter that had `remaining`. */
  mostAhead(remaining: number): number;
}

/** A plain server refuses an amount that does not fit and still charges it, so only this part is risked. */
const PLAIN_FRACTION = 1 / 10;

const TOKENWELL: Abilities = { leases: true, poolIsExact: true, mostAhead: () => Number.POSITIVE_INFINITY };
const PLAIN: Abilities = {
  leases: false,
  poolIsExact: false,
  mostAhead: (remaining) => Math.ceil(remaining * PLAIN_FRACTION),
};
/** Until it has answered, it may charge the whole of whatever is asked. */
const UNKNOWN: Abilities = { leases: false, poolIsExact: true, mostAhead: () => 0 };

export function abilitiesOf(hasExtension: boolean | undefined): Abilities {
  if (hasExtension === undefined) return UNKNOWN;
  return hasExtension ? TOKENWELL : PLAIN;
}
