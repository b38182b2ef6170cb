import { type Clock, repeat, type Timer, within } from '../base/clock.js';
import { inSlices } from '../base/slices.js';
import type { HealthSettings } from '../config/settings.js';
import type { Store } from '../model/store.js';
import type { Rule } from '../rules/rule.js';
import type { Logger } from '../telemetry/log.js';
import type { Readiness } from './readiness.js';
import { runTrial, type Trial, trialsOf, trialWithoutRules } from './store-trials.js';

const INTERVAL_MS = 250;
/** So that a replica with a sound store is ready when its ports open, and one without still opens them. */
const FIRST_TRIAL_WAIT_MS = 1000;
const NOT_COUNTING = 'the store is not answering';

export interface StoreReadinessOptions extends Pick<HealthSettings, 'needsStore'> {
  readonly referenceKeys: boolean;
  readonly readiness: Readiness;
  readonly clock: Clock;
  readonly log: Logger;
}

/**
 * Keeps a replica unready until a trial charge has worked, or whenever none does. Each set of limits is
 * tried afresh, and the rules that the store cannot count are named.
 */
export class StoreReadiness {
  readonly #store: Store | undefined;
  readonly #options: StoreReadinessOptions;
  #timer: Timer | undefined;
  #trials: readonly Trial[];
  /** Whether these trials have run on a sound store, which leaves only those that worked. */
  #settled = false;
  #named = new Set<string>();
  #running = false;
  #hasCounted = false;

  /** A store in this process needs no trial, so none is given. */
  constructor(store: Store | undefined, options: StoreReadinessOptions) {
    this.#store = store;
    this.#options = options;
    this.#trials = [trialWithoutRules(options.referenceKeys)];
    options.readiness.set(NOT_COUNTING, store !== undefined && options.needsStore !== 'never');
  }

  async setRules(rules: readonly Rule[]): Promise<void> {
    if (!this.#store) return;
    this.#trials = await inSlices(this.#options.clock, trialsOf(rules, this.#options.referenceKeys));
    this.#settled = false;
    this.#named = new Set();
  }

  async start(): Promise<void> {
    const store = this.#store;
    if (!store) return;
    const { clock } = this.#options;
    this.#timer = repeat(clock, INTERVAL_MS, () => void this.#look(store));
    await within(clock, FIRST_TRIAL_WAIT_MS, this.#look(store));
  }

  stop(): void {
    this.#timer?.cancel();
  }

  async #look(store: Store): Promise<void> {
    const { needsStore, readiness } = this.#options;
    if (needsStore === 'always' && !store.status().healthy) readiness.set(NOT_COUNTING, true);
    if (this.#running || (this.#settled && needsStore !== 'always')) return;
    this.#running = true;
    const counts = await this.#tryAll(store);
    this.#running = false;
    this.#hasCounted ||= counts;
    if (needsStore !== 'never')
      readiness.set(NOT_COUNTING, !(needsStore === 'always' ? counts : this.#hasCounted));
  }

  async #tryAll(store: Store): Promise<boolean> {
    const trials = this.#trials;
    const problems = await Promise.all(trials.map((trial) => runTrial(store, trial)));
    // The store logs its own failure.
    if (!store.status().healthy) return false;
    for (const problem of problems) {
      if (problem === undefined || this.#named.has(problem) || this.#named.size >= 2 * trials.length)
        continue;
      this.#named.add(problem);
      this.#options.log.error(problem);
    }
    const working = trials.filter((_, index) => problems[index] === undefined);
    if (working.length > 0 && trials === this.#trials && !this.#settled) {
      this.#trials = working;
      this.#settled = true;
    }
    return working.length > 0;
  }
}
