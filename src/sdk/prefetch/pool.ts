interface Lease {
  tokens: number;
  /** Monotonic. */
  readonly expiresAtMs: number;
}

/** Granted tokens that are not yet spent. The oldest go first. */
export class Pool {
  tokens = 0;
  /** When the oldest lease ends; call `expire` before trusting `tokens` after that. */
  nextExpiryMs = Number.POSITIVE_INFINITY;
  #leases: Lease[] = [];

  add(tokens: number, expiresAtMs: number): void {
    if (tokens <= 0) return;
    this.tokens += tokens;
    this.#leases.push({ tokens, expiresAtMs });
    this.#leases.sort((a, b) => a.expiresAtMs - b.expiresAtMs);
    this.nextExpiryMs = Math.min(this.nextExpiryMs, expiresAtMs);
  }

  /** Spends as much of the cost as there is, and returns what was not covered. */
  spend(cost: number): number {
    let left = cost;
    for (let lease = this.#leases[0]; lease && left > 0; lease = this.#leases[0]) {
      const taken = Math.min(left, lease.tokens);
      lease.tokens -= taken;
      left -= taken;
      if (lease.tokens === 0) this.#dropOldest();
    }
    this.tokens -= cost - left;
    return left;
  }

  /** Removes the leases that have ended, and returns how many tokens they still held. */
  expire(nowMs: number): number {
    const before = this.tokens;
    while (this.#leases.length > 0 && this.nextExpiryMs <= nowMs) this.tokens -= this.#dropOldest();
    return before - this.tokens;
  }

  moveTo(other: Pool): void {
    for (const { tokens, expiresAtMs } of this.#leases) other.add(tokens, expiresAtMs);
    this.expire(Number.POSITIVE_INFINITY);
  }

  #dropOldest(): number {
    const dropped = this.#leases.shift();
    this.nextExpiryMs = this.#leases[0]?.expiresAtMs ?? Number.POSITIVE_INFINITY;
    return dropped?.tokens ?? 0;
  }
}
