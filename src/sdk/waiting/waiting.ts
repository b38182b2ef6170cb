import { randomUUID } from 'node:crypto';
import type { Timer } from '../../base/clock.js';
import { closedError } from '../../base/errors.js';
import { IdleMap } from '../../base/idle-map.js';
import type { FleetEvent, Target } from '../../model/service.js';
import type { SlotAsk } from '../../model/slot.js';
import { queueFullError, TurnQueues, targetName } from '../../waiting/queues.js';
import type { WaitOptions } from '../../waiting/wait-list.js';
import type { Decision } from '../api.js';
import type { Parts } from '../parts.js';
import { SlotGate } from './slot-gate.js';
import { type HeldSlot, releaseAll, takeSlots } from './take-slots.js';

/** The stream of events keeps a process alive, so it is closed this soon after the last wait or turn. */
const WATCH_LINGER_MS = 200;

/** `acquire`, `run` and `pause`: waiting for turns and slots. */
export class Waiting {
  readonly #parts: Parts;
  readonly #queues: TurnQueues;
  readonly #gates = new IdleMap<SlotGate>();
  readonly #inFlight = new Set<Promise<unknown>>();
  #waiting = 0;
  #runs = 0;
  #afterRuns: (() => void) | undefined;
  #unwatch: (() => void) | undefined;
  #linger: Timer | undefined;
  #closed = false;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#queues = new TurnQueues({
      clock: parts.clock,
      onUnavailable: parts.settings.onUnavailable,
      book: (target, ask) => this.#track(parts.server.book(target, ask)),
    });
  }

  /** A chain of promises, not an async function, whose frame each of 100,000 waiters would keep. */
  acquire(target: Target, options: WaitOptions): Promise<Decision> {
    this.#arrive();
    const queue = this.#queues.of(target);
    return queue.wait(options).then((source) => {
      this.#leave();
      return this.#parts.monitor.record({
        allowed: true,
        limit: queue.limit,
        remaining: 0,
        retryAfterMs: 0,
        resetMs: 0,
        source,
      });
    }, this.#leaveFailing);
  }

  run<Result>(target: Target, fn: () => Result | PromiseLike<Result>, options: WaitOptions): Promise<Result> {
    // A bucket has no rule, and so no `max_concurrent`.
    return target.descriptors[0]?.bucket
      ? this.acquire(target, options).then(() => fn())
      : this.#runInSlot(target, fn, options);
  }

  /** The slot comes first: a turn that had to wait for one would be used late. */
  async #runInSlot<Result>(
    target: Target,
    fn: () => Result | PromiseLike<Result>,
    options: WaitOptions,
  ): Promise<Result> {
    const { clock } = this.#parts;
    const deadlineMs = clock.monotonicMs() + (options.maxWaitMs ?? Number.POSITIVE_INFINITY);
    const remaining = () => ({ ...options, maxWaitMs: Math.max(0, deadlineMs - clock.monotonicMs()) });
    const gates = target.descriptors.map(
      (descriptor) => () => this.#gate({ ...target, descriptors: [descriptor] }),
    );
    const held: HeldSlot[] = [];
    this.#runs++;
    try {
      this.#arrive();
      try {
        await takeSlots(gates, held, remaining);
      } finally {
        this.#leave();
      }
      await this.acquire(target, remaining());
      return await fn();
    } finally {
      releaseAll(held);
      if (--this.#runs === 0 && this.#afterRuns) void this.close().then(this.#afterRuns);
    }
  }

  /** This process stops first, so that it does even when the server cannot be told. */
  async pause(target: Target, durationMs: number): Promise<FleetEvent[]> {
    if (this.#closed) throw closedError();
    this.#queues.of(target).holdFor(durationMs);
    const events = await this.#track(this.#parts.server.pause(target, durationMs));
    for (const event of events) this.#queues.notify(event);
    return events;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#stopWatching();
    this.#queues.close(closedError());
    await Promise.all(Array.from(this.#gates.values(), (gate) => gate.close(closedError())));
    // A reply can lead to one more call, which gives up a place in line.
    while (this.#inFlight.size > 0) await Promise.allSettled(this.#inFlight);
  }

  /** Functions that outlast `close` still need the server, to renew their slots and to free them. */
  afterRuns(disconnect: () => void): void {
    if (this.#runs === 0) disconnect();
    else this.#afterRuns = disconnect;
  }

  #arrive(): void {
    const { monitor, settings, server } = this.#parts;
    if (this.#closed) throw closedError();
    if (monitor.waiters >= settings.maxWaiters) {
      monitor.overflows++;
      throw queueFullError(settings.maxWaiters);
    }
    monitor.waiters++;
    this.#waiting++;
    this.#linger?.cancel();
    this.#linger = undefined;
    this.#unwatch ??= server.watch((event) => {
      this.#queues.notify(event);
      for (const gate of this.#gates.values()) gate.notify(event);
    });
  }

  #leave(): void {
    this.#parts.monitor.waiters--;
    if (--this.#waiting > 0 || this.#closed) return;
    this.#stopWatchingSoon();
  }

  #stopWatchingSoon(): void {
    this.#linger = this.#parts.clock.inBackground(WATCH_LINGER_MS, () =>
      this.#queues.holdTurns ? this.#stopWatchingSoon() : this.#stopWatching(),
    );
  }

  readonly #leaveFailing = (error: unknown): never => {
    this.#leave();
    throw error;
  };

  #stopWatching(): void {
    this.#linger?.cancel();
    this.#unwatch?.();
    this.#unwatch = undefined;
  }

  #track<Reply>(call: Promise<Reply>): Promise<Reply> {
    const tracked = call.finally(() => this.#inFlight.delete(tracked));
    this.#inFlight.add(tracked);
    return tracked;
  }

  #gate(target: Target): SlotGate {
    if (this.#closed) throw closedError();
    const { clock, settings, server } = this.#parts;
    const hold = (ask: SlotAsk) => this.#track(server.holdSlots(target, ask));
    const make = () =>
      new SlotGate({ clock, client: randomUUID(), hold, onUnavailable: settings.onUnavailable });
    return this.#gates.getOrMake(targetName(target), make);
  }
}
