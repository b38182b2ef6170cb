/** What has been asked of one counter in all. The hot path only counts, and takes no time. */
export interface Tally {
  readonly requests: number;
  readonly demanded: number;
}

/** Requests closer together than this are one burst, and say little of the rate. */
const SHORTEST_SPELL_MS = 100;
/** After this many predict windows with no request, the next begins a new spell. */
const SPELL_GAP_WINDOWS = 2;

/** The demand on one counter in this process: recent requests, fading over the predict window. */
export class Demand {
  /** Recent requests, and their tokens. */
  requests = 0;
  tokens = 0;
  /** How long the present spell of requests has lasted. */
  spellMs = 0;
  readonly #tally: Tally;
  readonly #windowMs: number;
  #counted = { requests: 0, demanded: 0, atMs: Number.NEGATIVE_INFINITY };
  #spellStartMs = 0;
  #lastSeenMs = Number.NEGATIVE_INFINITY;

  constructor(tally: Tally, windowMs: number) {
    this.#tally = tally;
    this.#windowMs = windowMs;
  }

  get meanCost(): number {
    return this.requests > 0 ? this.tokens / this.requests : 1;
  }

  /** In tokens. The first request of a spell only starts the clock, so one alone has no rate. */
  get perMs(): number {
    const spanMs =
      this.#windowMs * (1 - Math.exp(-Math.max(SHORTEST_SPELL_MS, this.spellMs) / this.#windowMs));
    return Math.max(0, this.tokens - this.meanCost * Math.exp(-this.spellMs / this.#windowMs)) / spanMs;
  }

  /** Brings the figures up to now. */
  update(nowMs: number): this {
    const counted = this.#counted;
    const requests = this.#tally.requests - counted.requests;
    const tokens = this.#tally.demanded - counted.demanded;
    const age = (nowMs - counted.atMs) / this.#windowMs;
    const startsSpell = requests === 1 && nowMs - this.#lastSeenMs > SPELL_GAP_WINDOWS * this.#windowMs;
    const kept = startsSpell ? 0 : Math.exp(-age);
    // Requests that were not timed are taken as spread evenly since the last look.
    const weight = requests > 1 && age > Number.EPSILON && kept > 0 ? (1 - kept) / age : 1;
    this.requests = Math.max(0, this.requests * kept + requests * weight);
    this.tokens = Math.max(0, this.tokens * kept + tokens * weight);
    if (startsSpell) this.#spellStartMs = nowMs;
    if (requests > 0) this.#lastSeenMs = nowMs;
    this.spellMs = nowMs - this.#spellStartMs;
    counted.requests += requests;
    counted.demanded += tokens;
    counted.atMs = nowMs;
    return this;
  }

  /** Since a request was last seen, at the least. */
  idleMs(nowMs: number): number {
    return nowMs - this.#lastSeenMs;
  }
}
