import { type Reading, read } from './charge.js';
import { fairRates, waterLevel } from './fair-share.js';
import {
  type Meter,
  noteAsked,
  perSecond,
  room,
  spend,
  waitMs,
  windowEndMs,
  windowStartMs,
} from './meter.js';
import { type Allowance, allowancesOf, paceOf } from './pace.js';
import { enrol, type Member, type Roster } from './roster.js';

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

/** A claim outlives its share, to recognise a repeated settlement and to count the fleet. */
export const CLAIM_MEMORY_MS = 10_000;
/** How far ahead tokens are kept for other clients. */
export const EARMARK_MS = 500;
/** A fixed window up to this long is shared out whole; a longer one is spent first come, first served. */
export const PLANNED_WINDOW_MS = 60_000;
/** Demand this many times the limit is more than chance. */
export const OVERLOAD = 1.5;
/**
 * A caller with no identity loses whatever expires, and one that fetches a second's worth when it is down
 * to half needs a second and a half to spend it. So its lease outlasts a short window.
 */
export const UNNAMED_LEASE_MS = 2000;

function isPlanned({ limit }: Meter): boolean {
  return limit.algorithm === 'fixed_window' && limit.windowMs <= PLANNED_WINDOW_MS;
}

/** Tokens can go back only while they are still missing: not after a refill, nor to another window. */
function trimReturnable(roster: Roster<LeaseMember>, meters: readonly Meter[]): void {
  meters.forEach(({ limit, counter }, index) => {
    const rolled = limit.algorithm !== 'token_bucket' && windowStartMs(limit, counter.atMs) > roster.markMs;
    const total = roster.members.reduce((sum, claim) => sum + (claim.returnable[index] ?? 0), 0);
    const missing = rolled ? 0 : counter.used;
    if (total <= missing) return;
    for (const claim of roster.members)
      claim.returnable[index] = ((claim.returnable[index] ?? 0) * missing) / total;
  });
}

function fadeHistory(roster: Roster<LeaseMember>, binding: Meter, nowMs: number): void {
  const rolled = windowStartMs(binding.limit, nowMs) > roster.markMs;
  // Long enough to remember a whole round of the clients, however slow the limit.
  const memoryMs = 1000 + (1000 * roster.members.length) / Math.max(1e-3, perSecond(binding.limit));
  const kept = isPlanned(binding) ? Number(!rolled) : 1 / (1 + Math.max(0, nowMs - roster.markMs) / memoryMs);
  for (const claim of roster.members) {
    claim.had *= kept;
    if (rolled && isPlanned(binding)) claim.stock = 0;
  }
}

function settle(own: LeaseMember, ask: LeaseAsk, meters: readonly Meter[]): void {
  own.sequence = ask.sequence;
  own.had = Math.max(0, own.had + ask.spent - ask.returned);
  meters.forEach((meter, index) => {
    const { limit, counter } = meter;
    const given = Math.min(ask.returned, own.returnable[index] ?? 0);
    own.returnable[index] = (own.returnable[index] ?? 0) - given;
    spend(meter, ask.spent - given);
    if (limit.algorithm !== 'fixed_window') return;
    // A new window would forgive credit spent past the limit, so it is owed there too.
    const overdrawn = Math.max(0, Math.min(ask.spent, counter.used - limit.capacity));
    counter.adjacent = Math.min(limit.capacity, counter.adjacent + overdrawn);
  });
}

/** The caller's part of what is left, after keeping back what the others are about to need. */
function fairPart(own: LeaseMember, rivals: readonly LeaseMember[], binding: Meter, nowMs: number): number {
  const { limit } = binding;
  const left = room(binding, nowMs);
  if (left <= 0 || rivals.length === 0) return left;
  const planned = isPlanned(binding);
  // What a window has left at its end is lost to it, so nothing is kept past that.
  const endsInMs = limit.algorithm === 'token_bucket' ? EARMARK_MS : windowEndMs(limit, nowMs) - nowMs;
  const aheadMs = planned ? endsInMs : Math.min(EARMARK_MS, endsInMs);
  // An overloaded window ends empty, so a light client needs a margin there for its busier moments.
  const total = rivals.reduce((sum, claim) => sum + claim.demandPerSecond, own.demandPerSecond);
  const deviations = planned && total > OVERLOAD * perSecond(limit) ? 1 : 0;
  const demands = rivals.map((claim) => {
    const perMs = Math.min(claim.demandPerSecond, perSecond(limit)) / 1000;
    const unspent = Math.max(0, claim.stock - perMs * (nowMs - claim.seenAtMs));
    const expected = perMs * aheadMs;
    const kept = Math.floor(expected + deviations * Math.sqrt(expected) - unspent);
    return { had: claim.had, wants: Math.max(claim.unmet, kept) };
  });
  const part = waterLevel([...demands, { had: own.had, wants: Number.POSITIVE_INFINITY }], left) - own.had;
  // A bucket that is kept full for others overflows, so half of it is anyone's.
  return Math.max(0, part, limit.algorithm === 'fixed_window' ? 0 : left - limit.capacity / 2);
}

function leaseLifeMs(meters: readonly Meter[], ask: LeaseAsk, nowMs: number): number {
  const leastMs = ask.client === '' ? UNNAMED_LEASE_MS : 1000;
  return meters.reduce((lifeMs, { limit }) => {
    const fixed = limit.algorithm === 'fixed_window';
    return Math.min(lifeMs, fixed ? windowEndMs(limit, nowMs) - nowMs : Math.max(leastMs, limit.windowMs));
  }, ask.lifeMs);
}

function freshMember(client: string): LeaseMember {
  const times = { untilMs: 0, seenAtMs: 0, activeUntilMs: 0 };
  return { client, ...times, demandPerSecond: 0, stock: 0, unmet: 0, had: 0, sequence: 0, returnable: [] };
}

/** Settles what a client spent and gives back, then grants it what it may have. */
export function applyLease(
  ask: LeaseAsk,
  meters: readonly [Meter, ...Meter[]],
  roster: Roster<LeaseMember>,
  nowMs: number,
): Lease {
  const tightest = () => meters.reduce((a, b) => (room(b, nowMs) < room(a, nowMs) ? b : a));
  trimReturnable(roster, meters);
  fadeHistory(roster, tightest(), nowMs);
  roster.markMs = nowMs;
  const own = ask.client === '' ? freshMember('') : enrol(roster, freshMember(ask.client));
  // A lost call sent again, or a second descriptor of one call that turns out to share this counter.
  const repeated = ask.client !== '' && ask.sequence <= own.sequence;
  if (!repeated) settle(own, ask, meters);
  own.demandPerSecond = ask.demandPerSecond;

  const binding = tightest();
  const rivals = roster.members.filter((claim) => claim !== own && claim.activeUntilMs > nowMs);
  const part = fairPart(own, rivals, binding, nowMs);
  // Any part at all is rounded up to the need, or few tokens among many clients would reach nobody.
  const offered = part > 0 && room(binding, nowMs) >= ask.need ? Math.max(ask.need, Math.floor(part)) : 0;
  const tokens = Math.min(ask.want, offered);
  meters.forEach((meter, index) => {
    spend(meter, tokens);
    noteAsked(meter, ask.want + ask.spent - ask.returned);
    const returnable = own.returnable[index] ?? 0;
    own.returnable[index] = (repeated ? returnable : Math.min(ask.holding, returnable)) + tokens;
  });

  const slowest = meters.reduce((a, b) => (perSecond(b.limit) < perSecond(a.limit) ? b : a)).limit;
  const demands = [ask.demandPerSecond, ...rivals.map((claim) => claim.demandPerSecond)];
  const allowances = allowancesOf(meters);
  const sharePerSecond = fairRates(demands, paceOf(allowances).perSecond)[0] ?? 0;
  const spare = Math.max(0, offered - tokens);
  const over = tokens === 0 && (ask.want > 0 || room(binding, nowMs) < 0);
  const reading = read(meters, ask.need, over, nowMs);
  let retryMs = meters.reduce((longest, meter) => Math.max(longest, waitMs(meter, ask.need, nowMs)), 0);
  if (retryMs === Number.POSITIVE_INFINITY) retryMs = reading.resetMs;
  // What is left of a fixed window is kept for others until it ends.
  if (spare < ask.need && binding.limit.algorithm === 'fixed_window') {
    retryMs = Math.max(retryMs, windowEndMs(binding.limit, nowMs) - nowMs);
  }

  own.untilMs = nowMs + CLAIM_MEMORY_MS;
  own.seenAtMs = nowMs;
  const competes = ask.want > 0 || ask.demandPerSecond > 0;
  own.activeUntilMs = competes ? nowMs + Math.min(ask.lifeMs, Math.max(1000, slowest.windowMs)) : nowMs;
  own.stock = ask.holding + tokens;
  own.unmet = tokens === 0 && ask.want > 0 && ask.need <= binding.limit.capacity ? ask.need : 0;
  own.had += tokens;
  const lifeMs = leaseLifeMs(meters, ask, nowMs);
  const clients = Math.max(1, roster.members.length);
  return {
    ...reading,
    tokens,
    lifeMs,
    nowMs,
    spare,
    retryMs: Math.ceil(retryMs),
    sharePerSecond,
    clients,
    allowances,
  };
}
