interface HeldLease {
  readonly tokens: number;
  /** Monotonic. */
  readonly expiresAtMs: number;
}

/** Granted tokens that are not yet spent. The oldest go first. */
export class Pool {
  tokens = 0;
  /** Call `expire` before trusting `tokens` after this time. */
  nextExpiryMs = Number.POSITIVE_INFINITY;
  /** Soonest first, as they were at the last `#keep`. Spending only counts down, so that it is quick. */
  #leases: HeldLease[] = [];

  add(tokens: number, expiresAtMs: number): void {
    if (tokens > 0) this.#keep([...this.#unspent(), { tokens, expiresAtMs }]);
  }

  /** Spends as much of the cost as there is, and returns what was not covered. */
  spend(cost: number): number {
    const covered = Math.min(cost, this.tokens);
    this.tokens -= covered;
    return cost - covered;
  }

  /** Removes the leases that have ended, and returns how many tokens they still held. */
  expire(nowMs: number): number {
    if (nowMs < this.nextExpiryMs) return 0;
    const before = this.tokens;
    this.#keep(this.#unspent().filter(({ expiresAtMs }) => expiresAtMs > nowMs));
    return before - this.tokens;
  }

  moveTo(other: Pool): void {
    for (const { tokens, expiresAtMs } of this.#unspent()) other.add(tokens, expiresAtMs);
    this.#keep([]);
  }

  /** What is left belongs to the leases that end last. */
  #unspent(): HeldLease[] {
    let left = this.tokens;
    return this.#leases.toReversed().flatMap(({ tokens, expiresAtMs }) => {
      const kept = Math.min(tokens, left);
      left -= kept;
      return kept > 0 ? [{ tokens: kept, expiresAtMs }] : [];
    });
  }

  #keep(leases: HeldLease[]): void {
    this.#leases = leases.sort((a, b) => a.expiresAtMs - b.expiresAtMs);
    this.tokens = leases.reduce((sum, { tokens }) => sum + tokens, 0);
    this.nextExpiryMs = leases[0]?.expiresAtMs ?? Number.POSITIVE_INFINITY;
  }
}
