import { type Abilities, assumedAbilities, findAbilities, shortcomings, type Trial } from './abilities.js';
import { Connection } from './connection.js';
import { isRefusal, KEY_FORBIDDEN, reasonOf } from './refusal.js';
import type { Servers } from './servers.js';

/** After a trial that could not end, or a refusal that the last one did not foresee. */
const RETRY_MS = 1000;
/** While scripts cannot run, so that new rights are used without a restart. */
const RECHECK_MS = 5000;
/** No call waits for a trial, so it can outlast a stall. */
const TRIAL_TIMEOUT_MS = 3000;
const CHANGED_ABILITY = /CROSSSLOT|NOPERM|can't run|permissions to run|unknown command|MOVED/;

export interface SurveyOptions extends Trial {
  readonly servers: Servers;
  readonly onNotice: (notice: string) => void;
  readonly onEnd: () => void;
}

/** Keeps what is known of a deployment's abilities up to date, and names each shortcoming once. */
export class Survey {
  abilities: Abilities;
  /** Whether a trial has ended, well or not. */
  tried = false;
  /** Set while the address leads to only a part of the keys. */
  problem: string | undefined;
  readonly #options: SurveyOptions;
  #named: readonly string[] = [];
  #next: NodeJS.Timeout | undefined;
  #side: Connection | undefined;
  /** Counts the trials begun, so that one which a later one has overtaken is ignored. */
  #begun = 0;

  constructor(options: SurveyOptions) {
    this.#options = options;
    this.abilities = assumedAbilities(options.address);
  }

  /** A host or socket may lead to something else on each connection. A Cluster or Sentinels stay what they are. */
  connected(): void {
    const { kind } = this.#options.address.topology;
    const mayHaveChanged = kind === 'single' || kind === 'unix';
    if (mayHaveChanged) this.abilities = { ...this.abilities, together: false };
    if (mayHaveChanged || this.#begun === 0) void this.#try();
  }

  doubt(refusal: string): void {
    if (CHANGED_ABILITY.test(refusal) || KEY_FORBIDDEN.test(refusal)) this.#tryAfter(RETRY_MS);
  }

  close(): void {
    this.#begun = Number.NaN;
    this.#stop();
  }

  #stop(): void {
    clearTimeout(this.#next);
    this.#next = undefined;
    this.#side?.close();
  }

  #tryAfter(delayMs: number): void {
    if (!Number.isNaN(this.#begun)) this.#next ??= setTimeout(() => void this.#try(), delayMs).unref();
  }

  /** What may be a proxy is tried on a connection of its own, which it is free to close. */
  #sender(): Trial['send'] {
    const { address, servers, send } = this.#options;
    const isDirect = address.topology.kind === 'cluster' || address.topology.kind === 'sentinel';
    const side = isDirect
      ? undefined
      : new Connection(servers.nextAddress(), { timeoutMs: TRIAL_TIMEOUT_MS });
    this.#side = side;
    return (hashSlot, name, words) =>
      (side?.send(name, words) ?? send(hashSlot, name, words)).catch((error) => {
        // Redis never refuses by hanging up, and an open breaker must not pass for that either.
        throw isRefusal(error) || (side && !side.failure) ? error : new Error('not connected');
      });
  }

  async #try(): Promise<void> {
    this.#stop();
    const number = ++this.#begun;
    const found = await findAbilities({ ...this.#options, send: this.#sender() }).catch(reasonOf);
    if (number !== this.#begun) return;
    this.#side?.close();
    if (typeof found === 'string') {
      this.problem = found.startsWith('MOVED') ? found : undefined;
      this.#tryAfter(RETRY_MS);
    } else this.#adopt(found);
    this.tried = true;
    this.#options.onEnd();
  }

  #adopt(abilities: Abilities): void {
    this.abilities = abilities;
    this.problem = undefined;
    const notices = shortcomings(abilities, this.#options.ownClock);
    for (const notice of notices) if (!this.#named.includes(notice)) this.#options.onNotice(notice);
    this.#named = notices;
    if (abilities.scriptProblem) this.#tryAfter(RECHECK_MS);
  }
}
