import { type Meter, noteAsked, renewalMs, room, spend, waitMs } from './meter.js';

/**
 * How a descriptor bears on its call. The call is rejected when any `enforced` descriptor is over,
 * or when every `quota` one is. An `advisory` one is counted but rejects nothing.
 */
export type Role = 'enforced' | 'quota' | 'advisory';

export interface ChargeTerms {
  /** Negative for a refund. */
  readonly cost: number;
  readonly role: Role;
}

/** What a key looks like after an operation, told by the limit that binds it most. */
export interface Reading {
  readonly over: boolean;
  readonly limitIndex: number;
  /** Whole tokens left; negative when overdrawn. */
  readonly room: number;
  /** When over, how long until the same cost fits; otherwise, until the limit renews. */
  readonly resetMs: number;
}

/** Keeps a vast overdraft within what every store can report exactly. */
const DEEPEST_OVERDRAFT = -(2 ** 40);

export function isRejected(
  charges: readonly { readonly role: Role }[],
  isOver: (index: number) => boolean,
): boolean {
  let quotasOver = 0;
  let quotasLeft = 0;
  let index = 0;
  for (const { role } of charges) {
    const over = isOver(index++);
    if (role === 'enforced' && over) return true;
    if (role === 'quota' && over) quotasOver++;
    else if (role === 'quota') quotasLeft++;
  }
  return quotasOver > 0 && quotasLeft === 0;
}

export function read(meters: readonly Meter[], cost: number, over: boolean, nowMs: number): Reading {
  let best: Reading | undefined;
  let limitIndex = 0;
  for (const meter of meters) {
    const untilFitMs = waitMs(meter, cost, nowMs);
    const fits = untilFitMs !== Number.POSITIVE_INFINITY;
    const isBucket = meter.limit.algorithm === 'token_bucket';
    let resetMs = untilFitMs;
    if (!fits) resetMs = isBucket ? meter.limit.windowMs : renewalMs(meter, nowMs);
    else if (!over) resetMs = Math.max(untilFitMs, renewalMs(meter, nowMs));
    resetMs = Math.ceil(resetMs);
    const left = Math.max(DEEPEST_OVERDRAFT, Math.floor(room(meter, nowMs)));
    const isLater = !best || resetMs > best.resetMs;
    if (!best || (over || left === best.room ? isLater : left < best.room)) {
      best = { over, limitIndex, room: left, resetMs };
    }
    limitIndex++;
  }
  return best ?? { over, limitIndex: 0, room: 0, resetMs: 0 };
}

/** Decides one call. Descriptors go in order, so one that is sent twice is charged twice. */
export function applyCharges(
  charges: readonly ChargeTerms[],
  metersOf: readonly (readonly Meter[])[],
  nowMs: number,
): Reading[] {
  const readings = charges.map(({ cost }, index) => {
    const meters = metersOf[index] ?? [];
    const over = cost >= 0 && meters.some((meter) => room(meter, nowMs) < cost);
    for (const meter of meters) {
      noteAsked(meter, cost);
      if (!over || meter.limit.chargeRejected) spend(meter, cost);
    }
    return read(meters, Math.max(0, cost), over, nowMs);
  });
  if (charges.length === 1 || !isRejected(charges, (index) => readings[index]?.over === true))
    return readings;

  charges.forEach(({ cost }, index) => {
    if (cost <= 0 || readings[index]?.over) return;
    const meters = metersOf[index] ?? [];
    const spared = meters.filter((meter) => !meter.limit.chargeRejected);
    for (const meter of spared) spend(meter, -cost);
    if (spared.length > 0) readings[index] = read(meters, cost, false, nowMs);
  });
  return readings;
}
