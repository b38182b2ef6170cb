import type { FleetEvent } from '../model/service.js';
import type { Waiter } from './wait-list.js';

type Head = Pick<Waiter<unknown>, 'cost' | 'priority'> | undefined;

/** The next turns are asked for this long before they are needed: more than a slow round trip. */
export const LEAD_MS = 200;

/** Where a queue stands with the server. */
export type Phase =
  /** It asks as soon as it needs turns, but not before `askAtMs`. */
  | { readonly name: 'ready'; askAtMs: number }
  /** The same, while it holds a place in line, which it must give up if its waiters leave. */
  | { readonly name: 'in-line'; askAtMs: number; readonly head: Head }
  /** A call is out. Its reply may be older than this news, which is then heard again. */
  | { readonly name: 'asking'; readonly news: FleetEvent[] };

/** The soonest that a queue with this first waiter may ask. */
export function mayAskAtMs(phase: Phase, head: Head): number {
  if (phase.name === 'asking') return Number.POSITIVE_INFINITY;
  if (phase.name === 'ready') return phase.askAtMs;
  // The place in line is for one cost at one priority.
  const isAlike = phase.head?.priority === head?.priority && String(phase.head?.cost) === String(head?.cost);
  return isAlike ? phase.askAtMs : 0;
}
