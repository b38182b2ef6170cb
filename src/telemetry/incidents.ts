import type { Clock, Timer } from '../base/clock.js';
import type { Incident as EngineIncident } from '../engine/context.js';
import type { Logger } from './log.js';

export type Incident =
  EngineIncident | 'tls_handshake_failed' | 'watcher_refused' | 'metric_values_full' | 'metric_name_taken';

/** Never a caller's value. */
export type Details = Readonly<Record<string, string | number | undefined>>;
export type OnIncident = (incident: Incident, details?: Details) => void;

/** One with no warning is only counted: it is routine, or its cause is logged where it is known. */
const WARNINGS: Record<Incident, string | undefined> = {
  store_error: undefined,
  bad_override: undefined,
  global_shadow: undefined,
  roster_full:
    'a counter has as many clients as it can follow; any more are still limited, but may be starved',
  news_dropped: 'more counters are spent than can be announced; each process may lend a request on the rest',
  tls_handshake_failed: 'a TLS handshake failed; by default, an Envoy that cannot connect limits nothing',
  watcher_refused:
    'a watcher was refused, as too many are open; its process hears late of pauses and freed slots',
  metric_values_full:
    "a value is counted under its rule's plain name, as there are too many; --max-metric-values raises the cap",
  metric_name_taken: 'a stat is left out of the metrics, because the name that it maps to is taken',
};

/** Whoever can connect can cause an incident, and must not be able to fill a disk with it. */
const QUIET_MS = 60_000;

/** The time after a warning, and what has happened in it. */
interface Quiet {
  readonly timer: Timer;
  times: number;
  latest: Details;
}

/** Counts every incident. It logs the first of a kind at once, and then at most one line a minute. */
export class Incidents {
  readonly counts = Object.fromEntries(Object.keys(WARNINGS).map((name) => [name, 0])) as Record<
    Incident,
    number
  >;
  readonly #quiet = new Map<Incident, Quiet>();
  readonly #clock: Clock;
  readonly #log: Logger;

  constructor(clock: Clock, log: Logger) {
    this.#clock = clock;
    this.#log = log;
  }

  readonly add: OnIncident = (incident, details = {}) => {
    this.counts[incident]++;
    if (WARNINGS[incident] === undefined) return;
    const quiet = this.#quiet.get(incident);
    if (!quiet) return this.#warn(incident, 1, details);
    quiet.times++;
    quiet.latest = details;
  };

  close(): void {
    for (const { timer } of this.#quiet.values()) timer.cancel();
  }

  #warn(incident: Incident, times: number, details: Details): void {
    this.#log.warn({ incident, times, ...details }, WARNINGS[incident]);
    const timer = this.#clock.inBackground(QUIET_MS, () => {
      this.#quiet.delete(incident);
      if (quiet.times > 0) this.#warn(incident, quiet.times, quiet.latest);
    });
    const quiet: Quiet = { timer, times: 0, latest: details };
    this.#quiet.set(incident, quiet);
  }
}
