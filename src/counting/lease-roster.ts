import type { LeaseAsk } from '../model/lease.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { spend } from './meter.js';
import type { Member, Roster } from './roster.js';
import { windowStartMs } from './window.js';

export interface LeaseMember extends Member {
  seenAtMs: number;
  /** The client competes for tokens until then: one lease life after its last call. */
  activeUntilMs: number;
  demandPerSecond: number;
  /** Tokens it held after its last call. */
  stock: number;
  /** The need that its last call left unmet. */
  unmet: number;
  /** Tokens it has had lately. Whoever has had least is served first. */
  had: number;
  sequence: number;
  /** For each limit, the most that it may still give back. */
  returnable: number[];
}

export function freshMember(client: string): LeaseMember {
  const times = { untilMs: 0, seenAtMs: 0, activeUntilMs: 0 };
  return { client, ...times, demandPerSecond: 0, stock: 0, unmet: 0, had: 0, sequence: 0, returnable: [] };
}

/** Tokens can go back only while they are still missing: not after a refill, nor to another window. */
export function trimReturnable(roster: Roster<LeaseMember>, meters: readonly Meter[]): void {
  meters.forEach(({ limit, counter }, index) => {
    const rolled = algorithmOf(limit).hasWindows && windowStartMs(limit, counter.atMs) > roster.markMs;
    const total = roster.members.reduce((sum, member) => sum + (member.returnable[index] ?? 0), 0);
    const missing = rolled ? 0 : counter.used;
    if (total <= missing) return;
    for (const { returnable } of roster.members)
      returnable[index] = ((returnable[index] ?? 0) * missing) / total;
  });
}

/** Charges what a client spent on credit, and takes back what it returns. */
export function settle(own: LeaseMember, ask: LeaseAsk, meters: readonly Meter[]): void {
  own.sequence = ask.sequence;
  own.had = Math.max(0, own.had + ask.spent - ask.returned);
  meters.forEach((meter, index) => {
    const { limit, counter } = meter;
    const given = Math.min(ask.returned, own.returnable[index] ?? 0);
    own.returnable[index] = (own.returnable[index] ?? 0) - given;
    spend(meter, ask.spent - given);
    if (!algorithmOf(limit).resetsAtEdge) return;
    // A new window would forgive credit spent past the limit, so it is owed there too.
    const overdrawn = Math.max(0, Math.min(ask.spent, counter.used - limit.capacity));
    counter.adjacent = Math.min(limit.capacity, counter.adjacent + overdrawn);
  });
}
