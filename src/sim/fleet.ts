import type { Clock } from '../base/clock.js';
import type { Service } from '../model/service.js';
import { ServiceLimiter } from '../sdk/limiter.js';
import { type Settings, settingsOf } from '../sdk/settings.js';
import { overNetwork } from './network.js';
import { DOMAIN } from './simulated-server.js';

export type Method = 'check' | 'take';

export interface FleetOptions {
  readonly processes: number;
  readonly roundTripMs: number;
  readonly strategy: Settings['strategy'];
}

/** Processes that each run the real SDK, a network away from one server. */
export class Fleet {
  readonly limiters: readonly ServiceLimiter[];
  /** A call that takes longer fails. */
  readonly timeoutMs: number;

  constructor(server: Service, clock: Clock, { processes, roundTripMs, strategy }: FleetOptions) {
    this.timeoutMs = 1000 + roundTripMs;
    const service = overNetwork(server, { clock, delayMs: () => roundTripMs / 2, timeoutMs: this.timeoutMs });
    const settings = settingsOf({ domain: DOMAIN, strategy });
    this.limiters = Array.from({ length: processes }, () => new ServiceLimiter({ service, clock, settings }));
  }

  /** Calls to the server so far. */
  get calls(): number {
    return this.limiters.reduce((sum, limiter) => sum + limiter.stats().calls, 0);
  }
}
