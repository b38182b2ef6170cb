import type { LeaseTerms } from '../../model/service.js';

/** What the server last said of a limited key. */
export interface LastLease extends LeaseTerms {
  readonly limit: number;
  readonly remaining: number;
  /** The smallest grant that was asked for, which `retryMs` refers to. */
  readonly need: number;
  readonly sentAtMs: number;
  readonly receivedAtMs: number;
}

/** What earlier keys of the same rule suggest of one that the server has not yet been asked about. */
export interface Guess {
  /** Absent when the rule sets no limit. */
  readonly lastLease: LastLease | undefined;
  readonly credit: number;
}

/** What a policy may see of its key. */
export interface Ledger {
  readonly pool: { readonly tokens: number };
  /** Every token that callers have asked for, admitted or not; `adaptive` leaves out what other keys refused. */
  readonly demanded: number;
  /** Spent on credit and not yet acknowledged by the server. */
  readonly owed: number;
  readonly lastLease: LastLease | undefined;
  readonly guess: Guess | undefined;
  readonly refilling: boolean;
}

export interface LeaseOutcome {
  readonly wanted: number;
  readonly granted: number;
}

/** When to refill one key, by how much, and how far to borrow. It touches neither pool nor network. */
export interface Policy {
  /** Whether it names itself to the server, pays for its credit and returns what it does not spend. */
  readonly settles: boolean;
  /** A spend that leaves at least this much in the pool needs no further thought. */
  readonly lowWater: number;
  /** While a refill is out, this much may be owed without asking `mayBorrow` again. */
  readonly creditLine: number;
  /** After a short grant, the server is left alone until then. */
  readonly quietUntilMs: number;
  /** A refill that no caller waits for is put off until then. */
  readonly reportAtMs: number;
  /** Told of a request before it is decided. Returns whether to refill. */
  wantsRefill(cost: number, nowMs: number): boolean;
  mayBorrow(tokens: number, nowMs: number): boolean;
  /** How many tokens to ask for beyond those that callers are waiting for. */
  prefetch(nowMs: number): number;
  demandPerSecond(nowMs: number): number;
  refilled(result: LeaseOutcome, nowMs: number): void;
}
