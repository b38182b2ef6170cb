import type { Abilities } from '../plain-server/abilities.js';
import { hasRenewed } from './last-lease.js';
import { LEASE_LIFE_MS, type Ledger, type Occasion } from './policy.js';

/** Credit and returns that are being reported. They are sent unchanged until acknowledged. */
export interface Settlement {
  readonly sequence: number;
  readonly spent: number;
  readonly returned: number;
  readonly refused: number;
}

/** What a process has yet to tell the server of one counter: credit to pay for, and tokens to give back. */
export class Dues {
  /** Expired in the pool. */
  unspent = 0;
  /** Leased for calls that were refused, and still in the pool. */
  surplus = 0;
  settlement: Settlement | undefined;
  readonly #ledger: Ledger;

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
  }

  areDue(occasion: Occasion, server: Abilities, nowMs: number): boolean {
    const { debt, owed, pool, lastLease, retired } = this.#ledger;
    if (occasion === 'refilled') return debt + this.surplus + (retired ? pool.tokens : 0) > 0;
    // A server that is known to take nothing back never will.
    if (!server.poolIsExact) this.unspent = 0;
    if (occasion === 'idle')
      return owed + this.surplus > 0 || (server.leases && this.#isWorthReturning(nowMs));
    // The others keep tokens back for it until it says that it has gone.
    const competes = lastLease !== undefined && nowMs < lastLease.receivedAtMs + LEASE_LIFE_MS;
    return owed > 0 || (server.leases && (competes || pool.tokens + this.unspent > 0));
  }

  /** A window that has ended takes nothing back. The next call still tells of those tokens, for the stats. */
  #isWorthReturning(nowMs: number): boolean {
    const { lastLease } = this.#ledger;
    return this.unspent > 0 && !(lastLease && hasRenewed(lastLease, nowMs));
  }

  /** The settlement for the next call: a new one, unless the last was never acknowledged. */
  settle(sequence: number): Settlement {
    if (this.settlement) return this.settlement;
    const ledger = this.#ledger;
    this.settlement = { sequence, spent: ledger.debt, returned: this.unspent, refused: ledger.refused };
    ledger.debt = 0;
    ledger.refused = 0;
    this.unspent = 0;
    return this.settlement;
  }

  /** Moves the surplus out of the pool, but for what callers are waiting for. */
  shedSurplus(): void {
    if (this.surplus === 0) return;
    const ledger = this.#ledger;
    const tokens = Math.max(0, Math.min(this.surplus, ledger.pool.tokens - ledger.awaited));
    ledger.pool.spend(tokens);
    this.unspent += tokens;
    this.surplus = 0;
    // The server is about to have them again, so a caller must not be refused for their lack.
    if (ledger.lastLease) ledger.lastLease = { ...ledger.lastLease, spare: ledger.lastLease.spare + tokens };
  }
}
