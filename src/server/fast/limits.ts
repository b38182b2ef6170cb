import { MAX_MESSAGE_BYTES } from '../../model/call.js';

/** The caps of the fast path. The first two apply to the process, and the rest to each connection. */
export const DEFAULT_LIMITS = {
  connections: 20_000,
  /** What all connections hold between them; see MemoryBudget. */
  heldBytes: 4 * MAX_MESSAGE_BYTES,
  /** More than the server lets wait for turns, so that waiters cannot use up a connection. */
  streams: 65_536,
  /** One request's headers, encoded or decoded. */
  headerBytes: 128 * 1024,
  messageBytes: MAX_MESSAGE_BYTES,
  /** Messages too large for a stream's first window, together. Further ones wait their turn. */
  largeMessageBytes: MAX_MESSAGE_BYTES,
  /** Streams reset before they made a call. Each call earns one back. */
  resets: 10_000,
  /** Calls still running after their streams were reset. Reading stops until some finish. */
  cancelledCalls: 1024,
  /** Bytes that the peer has not taken. Reading stops until it has. */
  unsentBytes: 256 * 1024,
  /** Time with no sign of life, or with calls open and none answered. */
  idleMs: 300_000,
};

export type FastLimits = Readonly<typeof DEFAULT_LIMITS>;
export type Cap = keyof FastLimits;

/** How many times each cap was reached. */
export type CapCounts = Record<Cap, number>;

export function noCapsReached(): CapCounts {
  return Object.fromEntries(Object.keys(DEFAULT_LIMITS).map((cap) => [cap, 0])) as CapCounts;
}

/** The caps, and how often each was reached. */
export interface Caps {
  readonly limits: FastLimits;
  readonly reached: CapCounts;
}
