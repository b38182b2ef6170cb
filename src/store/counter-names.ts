import { algorithmOf } from '../counting/algorithms/table.js';
import type { Limit } from '../model/limit.js';
import type { Key } from '../model/store.js';

// These are stored, in Redis and in state files.
const CALENDAR_MONTH = { tag: 'c', shapeCode: 3 };
const SHAPE_CODES = 4;

/** Tells a key's counters apart: "f60000" is a fixed window of a minute. */
export function counterTag(limit: Limit): string {
  return `${(limit.calendarMonth ? CALENDAR_MONTH : algorithmOf(limit)).tag}${limit.windowMs}`;
}

/** The same as one number. */
export function shapeOf(limit: Limit): number {
  return limit.windowMs * SHAPE_CODES + (limit.calendarMonth ? CALENDAR_MONTH : algorithmOf(limit)).shapeCode;
}

export type RosterKind = 'lease' | 'turn' | 'slot' | 'share' | 'settlement';

const ROSTER_TAGS: Record<RosterKind, string> = {
  lease: 'claims',
  turn: 'line',
  slot: 'slots',
  share: 'shares',
  settlement: 'settled',
};

/** A lease roster holds a figure for each limit, so it belongs to one list of limits. */
export function rosterTag(kind: RosterKind, key: Key, page?: number): string {
  if (kind !== 'lease') return ROSTER_TAGS[kind];
  return `${ROSTER_TAGS[kind]}.${key.limits.map(counterTag).join('.')}${page === undefined ? '' : `/${page}`}`;
}
