import type { Unit } from '../model/limit.js';

/** By enum number, which is not the order of their lengths. */
const WIRE_UNITS: readonly (Unit | undefined)[] = [
  undefined,
  'second',
  'minute',
  'hour',
  'day',
  'month',
  'year',
  'week',
];

export function unitFromWire(number: number): Unit | undefined {
  return WIRE_UNITS[number];
}

export function unitToWire(unit: Unit | undefined): number {
  return WIRE_UNITS.indexOf(unit);
}
