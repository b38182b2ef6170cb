import type { Reading } from './charge.js';
import type { Allowance } from './pace.js';

/** One key's part of a prefetch call. */
export interface LeaseAsk {
  /** Empty for a caller that gives no identity: it has no fair share and can return nothing. */
  readonly client: string;
  /** Up to this many. */
  readonly want: number;
  /** The smallest grant that is of any use. */
  readonly need: number;
  /** The longest lease the client will take. */
  readonly lifeMs: number;
  readonly demandPerSecond: number;
  /** Unspent tokens that the client keeps. */
  readonly holding: number;
  /** Spent on credit; charged even past the limit. */
  readonly spent: number;
  readonly returned: number;
  /** `spent` and `returned` count once for each number, so a call whose reply was lost can be repeated. */
  readonly sequence: number;
}

export interface Lease extends Reading {
  readonly tokens: number;
  readonly lifeMs: number;
  readonly nowMs: number;
  /** What this client could have had besides: its safe credit. */
  readonly spare: number;
  /** How long until it can expect `need` more. */
  readonly retryMs: number;
  /** Its max-min share of the rate. The shares of all clients add up to the key's pace. */
  readonly sharePerSecond: number;
  /** Clients seen lately on this key, this one included. */
  readonly clients: number;
  /** Of every limit, afterwards. */
  readonly allowances: readonly Allowance[];
}
