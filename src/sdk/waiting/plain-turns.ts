import type { Clock } from '../../core/clock.js';
import { TokenwellError } from '../../core/errors.js';
import type { Reservation, Service, Target } from '../../core/service.js';
import { LOOK_AHEAD_MS, type TurnAsk } from '../../core/turns.js';

/**
 * Stands in for `reserve` on a server that has only ShouldRateLimit: one turn a call, and a wait
 * until the reset when it is refused. Such a server keeps no order between processes.
 */
export async function plainTurn(
  { service, clock }: { service: Service; clock: Clock },
  target: Target,
  ask: TurnAsk,
): Promise<Reservation> {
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
    perSecond: Math.min(...limits.map(({ requests, windowMs }) => (requests * 1000) / (windowMs || 1000))),
    atOnce: limits.length > 0 ? 2 * capacity : 0,
  };
}
