import type { CallDescriptor, Status } from '../../model/call.js';
import { MAX_UINT32 } from '../../model/limit.js';
import type { KeyReport, KeyTerms } from '../../model/service.js';
import type { Account, Key } from './account.js';
import type { KeyTable } from './descriptor-table.js';
import type { Standing } from './policy.js';

/** One descriptor of a prefetch call. Without an account it only asks which rule applies. */
export interface Refill {
  readonly key: Key;
  readonly account: Account | undefined;
  readonly descriptor: CallDescriptor;
  readonly report: KeyReport;
  readonly wanted: number;
  /** The part of `wanted` that callers are waiting for. */
  readonly awaited: number;
}

export interface Answer {
  readonly status: Status;
  readonly terms: KeyTerms;
  readonly granted: number;
  readonly sentAtMs: number;
  readonly receivedAtMs: number;
}

/** Of a server without the extension, which refuses and still charges an amount that does not fit. */
const PLAIN_FRACTION = 1 / 10;

export function probeFor(key: Key): Refill {
  return {
    key,
    account: undefined,
    descriptor: { ...key.descriptor, cost: 0 },
    report: {},
    wanted: 0,
    awaited: 0,
  };
}

function amounts(
  account: Account,
  extension: boolean | undefined,
  nowMs: number,
): { awaited: number; wanted: number; need: number } {
  const { takers, pool, policy } = account;
  const shortfall = (tokens: number) => Math.max(0, tokens - pool.tokens);
  // Until the server has acknowledged the extension, it may charge the whole of whatever is asked.
  const served = extension ? takers : takers.slice(0, 1);
  const awaited = shortfall(served.reduce((sum, { tokens }) => sum + tokens, 0));
  const smallest = served.reduce((least, { tokens }) => Math.min(least, tokens), Number.POSITIVE_INFINITY);
  const need = awaited > 0 ? Math.max(1, shortfall(smallest)) : 1;
  let ahead = account.retired ? 0 : policy.prefetch(nowMs);
  if (!extension) {
    const safe =
      extension === false ? Math.ceil((account.standing?.remaining ?? 0) * PLAIN_FRACTION) - account.owed : 0;
    ahead = Math.min(ahead, Math.max(safe, policy.settles ? 0 : account.debt, 0));
  }
  const wanted = policy.settles ? awaited + ahead : Math.max(awaited, ahead);
  return { awaited, wanted: Math.min(MAX_UINT32, wanted), need };
}

export function refillFor(
  account: Account,
  state: { extension: boolean | undefined; sequence: number },
  nowMs: number,
): Refill {
  const { key, policy, pool } = account;
  account.expire(account.retired ? Number.POSITIVE_INFINITY : nowMs);
  account.shedSurplus();
  const { awaited, wanted, need } = amounts(account, state.extension, nowMs);
  let report: KeyReport = { need };
  if (policy.settles) {
    account.settlement ??= {
      sequence: state.sequence,
      spent: account.debt,
      returned: account.unspent,
      refused: account.refused,
    };
    if (account.settlement.sequence === state.sequence)
      Object.assign(account, { debt: 0, unspent: 0, refused: 0 });
    const demandPerSecond = account.retired ? 0 : Math.round(policy.demandPerSecond(nowMs) * 1000) / 1000;
    report = { ...account.settlement, need, holding: pool.tokens, demandPerSecond };
  }
  const descriptor = { ...key.descriptor, cost: wanted + (report.spent ?? 0) };
  return { key, account, descriptor, report, wanted, awaited };
}

function standingOf(
  { key, report }: Refill,
  { status, terms, sentAtMs, receivedAtMs }: Answer,
): Standing | undefined {
  const limit = key.descriptor.bucket?.maxTokens ?? status.limit?.requests ?? 0;
  return (
    terms.lease && {
      ...terms.lease,
      limit,
      remaining: status.remaining,
      need: report.need ?? 1,
      sentAtMs,
      receivedAtMs,
    }
  );
}

export function applyAnswer(table: KeyTable, refill: Refill, answer: Answer): void {
  const { key, account, wanted, awaited } = refill;
  const { terms, granted, receivedAtMs: nowMs } = answer;
  const standing = standingOf(refill, answer);
  if (key.confirmedAtMs < 0 && !key.descriptor.bucket) {
    const found = (standing?.remaining ?? 0) + granted + (refill.report.spent ?? 0);
    table.hints.learn(key.path, { terms, standing, found }, nowMs);
  }
  if (account) {
    // Tokens of another limit, or of none, say nothing of this one.
    if (!standing || standing.limit !== (account.standing ?? standing).limit)
      account.expire(Number.POSITIVE_INFINITY);
    account.setStanding(standing);
    account.settlement = undefined;
    account.fellShort = standing !== undefined && granted < awaited;
    // What was borrowed meanwhile is paid from the grant, which saves a call.
    const repaid = Math.min(account.debt, Math.max(0, granted - awaited));
    const forgiven = !standing || (!account.policy.settles && granted < wanted);
    account.debt = forgiven ? 0 : account.debt - repaid;
    // From when it was asked for: the lease began some time after that, on a clock that we cannot see.
    const expiresAtMs = answer.sentAtMs + (standing?.lifeMs ?? 0);
    // On a link slower than a whole lease, those who waited may still have theirs.
    const tooSlow = standing !== undefined && nowMs - answer.sentAtMs >= Math.max(standing.lifeMs, 500);
    account.pool.add(granted - repaid, tooSlow ? nowMs + 1 : expiresAtMs);
    if (!standing) Object.assign(account, { unspent: 0, refused: 0 });
    account.policy.refilled({ wanted: standing ? wanted : 0, granted }, nowMs);
  }
  table.confirm(key, terms, nowMs);
}
