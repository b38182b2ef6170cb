import { type Clock, repeat, type Timer, within } from '../base/clock.js';
import { inSlices } from '../base/slices.js';
import type { HealthSettings } from '../config/settings.js';
import type { Store } from '../model/store.js';
import type { Rule } from '../rules/rule.js';
import type { Logger } from '../telemetry/log.js';
import type { Readiness } from './readiness.js';
import { runTrial, type Trial, type TrialOptions, trialsOf, trialWithoutRules } from './store-trials.js';

const INTERVAL_MS = 250;
/** So that a replica with a sound store is ready when its ports open, and one without still opens them. */
const FIRST_TRIAL_WAIT_MS = 1000;
const NOT_COUNTING = 'the store is not answering';
const PARTLY_COUNTING = 'the store cannot count some of the rules';

const standForRules = (trials: readonly Trial[]) => trials.some(({ ruleCount }) => ruleCount > 0);

export interface StoreReadinessOptions extends Pick<HealthSettings, 'needsStore'>, TrialOptions {
  readonly readiness: Readiness;
  readonly clock: Clock;
  readonly log: Logger;
}

/**
 * Keeps a replica unready until a trial charge of each kind has worked, or whenever that is not so. Each
 * set of limits is tried afresh, and the rules that the store cannot count are named.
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
    const trials = await inSlices(this.#options.clock, trialsOf(rules, this.#options));
    // The first rules may come after start-up, as over xDS, and a trial made without them shows too little.
    if (!standForRules(this.#trials) && standForRules(trials)) {
      const { needsStore, readiness } = this.#options;
      this.#hasCounted = false;
      if (needsStore !== 'never' && !readiness.ready) readiness.set(NOT_COUNTING, true);
    }
    this.#trials = trials;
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
    const trials = this.#trials;
    const working = await this.#tryAll(store, trials);
    this.#running = false;
    if (trials === this.#trials) this.#judge(working);
  }

  #judge(working: readonly Trial[]): void {
    const { needsStore, readiness } = this.#options;
    // A reload reaches every replica at once. If it made them unready, the rules that work would be lost too.
    const isReload = this.#hasCounted && !this.#settled;
    const kinds = new Set(working.map(({ kind }) => kind));
    const someWillDo = isReload || needsStore === 'never';
    const counts = someWillDo ? kinds.size > 0 : this.#trials.every(({ kind }) => kinds.has(kind));
    if (counts && !this.#settled) {
      this.#trials = working;
      this.#settled = true;
    }
    this.#hasCounted ||= counts;
    if (needsStore === 'never') return;
    const isFit = needsStore === 'always' ? counts : this.#hasCounted;
    // In this order, so that it is not ready for a moment between two reasons.
    const [reason, other] =
      kinds.size > 0 ? [PARTLY_COUNTING, NOT_COUNTING] : [NOT_COUNTING, PARTLY_COUNTING];
    readiness.set(reason, !isFit);
    readiness.set(other, false);
  }

  /** Resolves to those that worked. */
  async #tryAll(store: Store, trials: readonly Trial[]): Promise<Trial[]> {
    const problems = await Promise.all(trials.map((trial) => runTrial(store, trial)));
    // The store logs its own failure.
    if (!store.status().healthy) return [];
    for (const problem of problems) {
      if (problem === undefined || this.#named.has(problem) || this.#named.size >= 2 * trials.length)
        continue;
      this.#named.add(problem);
      this.#options.log.error(problem);
    }
    return trials.filter((_, index) => problems[index] === undefined);
  }
}
