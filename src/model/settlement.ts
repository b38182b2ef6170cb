import type { Cost } from './cost.js';

/** A store remembers a client's last settlement for this long. */
export const SETTLEMENT_MEMORY_MS = 60_000;

/** A client repeats a settlement for this long at most, so that no copy arrives after it is forgotten. */
export const SETTLEMENT_PATIENCE_MS = SETTLEMENT_MEMORY_MS / 2;

export const MAX_REFUNDS = 256;

/** Tokens of a turn that its call did not need. */
export interface Refund<Tokens = Cost> {
  /** The turn's time on the store's clock, which tells the window that the tokens came from. */
  readonly turnAtMs: number;
  readonly tokens: Tokens;
  /** No call went out on the turn. */
  readonly unused: boolean;
}

/** How calls' true costs differed from their turns. A client has one settlement on its way at a time. */
export interface Settlement<Tokens = Cost> {
  readonly client: string;
  /** Rises with each of the client's settlements. One that is not above the last is ignored. */
  readonly sequence: number;
  /** It has been sent before, and may have arrived. */
  readonly repeated: boolean;
  /** Used beyond what was booked. */
  readonly extra: Tokens;
  readonly refunds: readonly Refund<Tokens>[];
}

export interface Settled {
  /** False for a copy of one that was applied before. */
  readonly applied: boolean;
  /** Tokens came back while a client is in line, which should be told. */
  readonly othersMayGo: boolean;
  /** In the roster, afterwards. */
  readonly clients: number;
}
