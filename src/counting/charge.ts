import type { ChargeTerms, Reading, Role } from '../model/charge.js';
import type { Meter } from './counter.js';
import { noteAsked, room, spend } from './meter.js';
import { read } from './reading.js';

/** `quotaPasses`: the call has a quota that cannot be over, so its other quotas cannot reject it. */
export function roleOf(shadow: boolean, quota: boolean, quotaPasses: boolean): Role {
  if (quota) return quotaPasses ? 'advisory' : 'quota';
  return shadow ? 'advisory' : 'enforced';
}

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

/** Decides one descriptor, as if it were the whole call. */
export function applyCharge(meters: readonly Meter[], cost: number, nowMs: number): Reading {
  const over = cost >= 0 && meters.some((meter) => room(meter, nowMs) < cost);
  for (const meter of meters) {
    noteAsked(meter, cost);
    if (!over || meter.limit.chargeRejected) spend(meter, cost);
  }
  return read(meters, Math.max(0, cost), over, nowMs);
}

/** Decides one call. Descriptors go in order, so one that is sent twice is charged twice. */
export function applyCharges(
  charges: readonly ChargeTerms[],
  metersOf: readonly (readonly Meter[])[],
  nowMs: number,
): Reading[] {
  const readings = charges.map(({ cost }, index) => applyCharge(metersOf[index] ?? [], cost, nowMs));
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
