import { algorithmOf } from '../../counting/algorithms/table.js';
import type { LastLease } from './policy.js';

// What can be worked out from the server's last word on a counter.

export function roundTripMsOf({ sentAtMs, receivedAtMs }: LastLease): number {
  return receivedAtMs - sentAtMs;
}

export function windowMsOf({ capacity, perSecond, resetMs }: LastLease): number {
  return perSecond > 0 ? (1000 * capacity) / perSecond : Math.max(1000, resetMs);
}

/** When to send a call so that it reaches the server just as a fixed window ends. */
export function nextEdgeMs(lease: LastLease, nowMs: number): number {
  const edgeMs = lease.sentAtMs + lease.resetMs;
  const windowMs = windowMsOf(lease);
  return nowMs < edgeMs ? edgeMs : edgeMs + (Math.floor((nowMs - edgeMs) / windowMs) + 1) * windowMs;
}

/** Whether a fixed window has ended since. */
export function hasRenewed(lease: LastLease, nowMs: number): boolean {
  return algorithmOf(lease).resetsAtEdge && nowMs >= lease.sentAtMs + Math.max(lease.resetMs, lease.retryMs);
}
