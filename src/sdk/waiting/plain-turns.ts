import { hasCode, TokenwellError } from '../../base/errors.js';
import { steadyPace } from '../../counting/pace.js';
import { LOOK_AHEAD_MS, type TurnAsk } from '../../counting/turn.js';
import type { PacedBooking, Target } from '../../model/service.js';
import type { RefillerParts } from '../lease/refiller.js';

/**
 * Throws `error` unless it came from a server that has only ShouldRateLimit. Tokenwell's fast port
 * refuses the same calls, and carrying on there would silently ignore `max_concurrent` and pauses.
 */
export async function confirmPlainServer(
  { service, settings, monitor }: RefillerParts,
  error: unknown,
): Promise<void> {
  if (!hasCode(error, 'UNSUPPORTED')) throw error;
  if (monitor.extension === false) return;
  const call = { domain: settings.domain, descriptors: [{ entries: [], cost: 0 }], cost: 0 };
  const { terms } = await service.prefetch({ call });
  monitor.sawExtension(terms !== undefined);
  if (terms)
    throw new TokenwellError('UNSUPPORTED', "waiting needs the server's gRPC port, not its fast port", {
      cause: error,
    });
}

/**
 * Stands in for `book` on a server that has only ShouldRateLimit: one turn a call, and a wait
 * until the reset when it is refused. Such a server keeps no order between processes.
 */
export async function plainTurn(
  { service, clock }: RefillerParts,
  target: Target,
  ask: TurnAsk,
): Promise<PacedBooking> {
  if (target.descriptors.some(({ bucket }) => bucket)) {
    throw new TokenwellError('UNSUPPORTED', 'buckets defined in code need a Tokenwell server');
  }
  const [cost] = ask.costs;
  const verdict =
    cost === undefined ? { over: true, statuses: [] } : await service.decide({ ...target, cost });
  const limits = verdict.statuses.flatMap(({ limit }) => limit ?? []);
  const capacity = Math.min(...limits.map(({ requests }) => requests));
  const nowMs = clock.monotonicMs();
  const resetsMs = verdict.statuses.filter(({ over }) => over).map(({ resetMs }) => resetMs);
  return {
    nowMs,
    turns: verdict.over ? [] : [{ atMs: nowMs, untilMs: nowMs + LOOK_AHEAD_MS }],
    // A reset is rounded up to whole seconds, so the window may end up to a second sooner.
    waitMs: verdict.over ? Math.max(100, ...resetsMs.map((resetMs) => resetMs - 1000)) : 0,
    clients: 1,
    counters: [],
    capacity,
    limit: capacity,
    ...steadyPace(
      Math.min(...limits.map(({ requests, windowMs }) => (requests * 1000) / (windowMs || 1000))),
    ),
    atOnce: limits.length > 0 ? 2 * capacity : 0,
  };
}
