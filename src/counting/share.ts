import { MAX_UINT32 } from '../model/limit.js';
import { fairRates } from './fair-share.js';
import { isBrief, type Meter, perSecond, REPORT_MS, room, spend } from './meter.js';
import { enrol, type Member, type Roster } from './roster.js';

/** One proxy's report on one key, or the same again with nothing used. */
export interface ShareAsk {
  readonly client: string;
  /** Absent until it has been measured. */
  readonly demandPerSecond?: number | undefined;
  /** Present in a report: what the proxy admitted since its last one. */
  readonly used?: number | undefined;
  /** Present when the proxy leaves: how much longer it will go on spending. */
  readonly leavesInMs?: number | undefined;
}

export interface Share {
  readonly perSecond: number;
  /** Its fair rate, which is more than `perSecond` while others have yet to give way. */
  readonly duePerSecond: number;
  readonly burst: number;
  /** Its part of what the long limits have left: all that it may spend if the store fails. */
  readonly headroom: number;
  /** Some other proxy's share is now well off its due. */
  readonly othersShouldAsk: boolean;
}

export interface ShareMember extends Member {
  /** Negative until it has been measured. */
  demand: number;
  rate: number;
  reportedAtMs: number;
}

/** A share stands through one missed report. */
export const SHARE_LIFE_MS = 2.4 * REPORT_MS;
/** What is left of a long window is spread over one report's time, and a second's burst. */
export const SPREAD_SECONDS = REPORT_MS / 1000 + 1;
/** The demand of callers that are not proxies is measured over at least this long. */
export const OTHERS_SPAN_MS = 2000;
/** A rate this near its due is left alone, because Envoy drops part of a token at each change. */
export const TOLERANCE = 0.03;

/** Stands for every caller that is not a proxy. */
const OTHERS = '';

export function isNear(rate: number, due: number): boolean {
  return Math.abs(rate - due) <= TOLERANCE * Math.max(rate, due);
}

function supplyOf(meter: Meter, unreported: number, nowMs: number): number {
  const { limit, counter } = meter;
  if (counter.heldUntilMs > nowMs + 1000) return 0;
  if (isBrief(limit)) return perSecond(limit);
  const left = room(meter, counter.heldUntilMs) + counter.aside - unreported;
  const renewing = limit.algorithm === 'token_bucket' ? perSecond(limit) * SPREAD_SECONDS : 0;
  return Math.max(0, Math.floor(left + renewing)) / SPREAD_SECONDS;
}

/** Demand is a past average, so each gets headroom; more where it is not taken from a busy rate. */
function wantOf({ client, demand }: ShareMember, supply: number, brief: boolean): number {
  if (demand < 0) return brief ? supply : supply / 2;
  // A caller refused on a long window is told to wait for its end, so some of it always stays.
  if (client === OTHERS) return Math.min(supply, Math.max(demand * 1.1, brief ? 0 : supply / 4));
  return brief ? demand * 1.1 + Math.min(1, supply / 20) : demand * 2 + Math.min(1, supply / 4);
}

function measureOthers(roster: Roster<ShareMember>, meters: readonly Meter[], nowMs: number): void {
  // Only other callers are charged to a brief limit, so any usage shows that there are some.
  const seen = meters.some(({ limit, counter }) => isBrief(limit) && counter.used + counter.adjacent > 0);
  const others = enrol(roster, {
    client: OTHERS,
    untilMs: 0,
    demand: seen ? -1 : 0,
    rate: 0,
    reportedAtMs: nowMs,
  });
  others.untilMs = nowMs + SHARE_LIFE_MS;
  if (nowMs - others.reportedAtMs < OTHERS_SPAN_MS) return;
  others.demand = (1000 * (meters[0]?.counter.asked ?? 0)) / (nowMs - others.reportedAtMs);
  others.reportedAtMs = nowMs;
  for (const { counter } of meters) counter.asked = 0;
}

/** Gives a proxy its max-min share of a key's rate, and sets the shares aside from other callers. */
export function applyShare(
  ask: ShareAsk,
  meters: readonly Meter[],
  roster: Roster<ShareMember>,
  nowMs: number,
): Share {
  measureOthers(roster, meters, nowMs);
  const own = enrol(roster, { client: ask.client, untilMs: 0, demand: -1, rate: 0, reportedAtMs: nowMs });
  const rateBefore = own.rate;
  own.demand = ask.demandPerSecond ?? -1;
  own.untilMs = nowMs + (ask.leavesInMs ?? SHARE_LIFE_MS);
  if (ask.used !== undefined) own.reportedAtMs = nowMs;
  for (const meter of meters) if (!isBrief(meter.limit)) spend(meter, ask.used ?? 0);
  const members = roster.members.filter((member) => member.untilMs > nowMs);
  roster.members = members;

  const spentSinceReport = ({ rate, demand, reportedAtMs }: ShareMember) =>
    (Math.min(rate, Math.max(0, demand)) * Math.max(0, nowMs - reportedAtMs)) / 1000;
  const unreported = members.reduce((sum, member) => sum + spentSinceReport(member), 0);
  const supplies = meters.map((meter) => supplyOf(meter, unreported, nowMs));
  const supply = Math.min(...supplies);
  const limit = meters[supplies.indexOf(supply)]?.limit;
  const brief = limit !== undefined && isBrief(limit);
  const wants = members.map((member) => wantOf(member, supply, brief));
  // Of a long window's slack, a proxy gets half its part, for bursts. The rest stays with the other callers.
  const dues = fairRates(wants, supply).map((rate, index) =>
    brief ? rate : Math.min(rate, (rate + (wants[index] ?? 0)) / 2),
  );

  const due = dues[members.indexOf(own)] ?? 0;
  const free = members.reduce((left, member) => (member === own ? left : left - member.rate), supply);
  const possible = Math.max(0, Math.min(due, free));
  if (ask.leavesInMs === undefined && !(isNear(own.rate, possible) && own.rate <= free)) own.rate = possible;

  const proxies = members.filter(({ client }) => client !== OTHERS);
  const standing = proxies.reduce((sum, { rate }) => sum + rate, 0);
  for (const { limit, counter } of meters) {
    const part = standing > 0 ? Math.min(1, standing / perSecond(limit)) : 0;
    counter.aside = isBrief(limit)
      ? limit.capacity * part
      : Math.min(limit.capacity, standing * SPREAD_SECONDS);
    counter.asideUntilMs = Math.max(0, ...proxies.map(({ untilMs }) => untilMs));
    if (proxies.length === 0) counter.asked = 0;
  }
  if (proxies.length === 0) roster.members = [];

  // Only news is announced, so that one announcement cannot lead to another for ever.
  const news = ask.used !== undefined || ask.leavesInMs !== undefined || own.rate !== rateBefore;
  const isOff = (member: ShareMember, index: number) =>
    member !== own && member.client !== OTHERS && !isNear(member.rate, dues[index] ?? 0);
  const most =
    brief && supply > 0 ? Math.min(own.rate / 2, ((limit?.capacity ?? 0) * own.rate) / supply) : own.rate;
  const lasting = meters.flatMap(({ limit }, index) => (isBrief(limit) ? [] : [supplies[index] ?? 0]));
  return {
    headroom: (Math.min(MAX_UINT32, ...lasting) * SPREAD_SECONDS) / members.length,
    perSecond: own.rate,
    duePerSecond: due,
    burst: Math.max(1, Math.floor(most)),
    othersShouldAsk: news && members.some(isOff),
  };
}
