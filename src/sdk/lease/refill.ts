import type { CallDescriptor, Status } from '../../model/call.js';
import { MAX_UINT32 } from '../../model/limit.js';
import type { DescriptorTerms, LeaseReport } from '../../model/service.js';
import type { Account, KnownDescriptor } from './account.js';
import type { DescriptorTable } from './descriptor-table.js';
import type { LastLease } from './policy.js';

/** One descriptor of a prefetch call. Without an account it only asks which rule applies. */
export interface LeaseRequest {
  readonly key: KnownDescriptor;
  readonly account: Account | undefined;
  readonly descriptor: CallDescriptor;
  readonly report: LeaseReport;
  readonly wanted: number;
  /** The part of `wanted` that callers are waiting for. */
  readonly awaited: number;
}

export interface LeaseReply {
  readonly status: Status;
  readonly terms: DescriptorTerms;
  readonly granted: number;
  readonly sentAtMs: number;
  readonly receivedAtMs: number;
}

/** Of a server without the extension, which refuses and still charges an amount that does not fit. */
const PLAIN_FRACTION = 1 / 10;

export function probeFor(key: KnownDescriptor): LeaseRequest {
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
      extension === false
        ? Math.ceil((account.lastLease?.remaining ?? 0) * PLAIN_FRACTION) - account.owed
        : 0;
    ahead = Math.min(ahead, Math.max(safe, policy.settles ? 0 : account.debt, 0));
  }
  const wanted = policy.settles ? awaited + ahead : Math.max(awaited, ahead);
  return { awaited, wanted: Math.min(MAX_UINT32, wanted), need };
}

export function refillFor(
  account: Account,
  state: { extension: boolean | undefined; sequence: number },
  nowMs: number,
): LeaseRequest {
  const { key, policy, pool } = account;
  account.expire(account.retired ? Number.POSITIVE_INFINITY : nowMs);
  account.shedSurplus();
  const { awaited, wanted, need } = amounts(account, state.extension, nowMs);
  let report: LeaseReport = { need };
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

function lastLeaseOf(
  { key, report }: LeaseRequest,
  { status, terms, sentAtMs, receivedAtMs }: LeaseReply,
): LastLease | undefined {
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

export function applyReply(table: DescriptorTable, refill: LeaseRequest, answer: LeaseReply): void {
  const { key, account, wanted, awaited } = refill;
  const { terms, granted, receivedAtMs: nowMs } = answer;
  const lastLease = lastLeaseOf(refill, answer);
  if (key.confirmedAtMs < 0 && !key.descriptor.bucket) {
    const found = (lastLease?.remaining ?? 0) + granted + (refill.report.spent ?? 0);
    table.hints.learn(key.path, { terms, lastLease, found }, nowMs);
  }
  if (account) {
    // Tokens of another limit, or of none, say nothing of this one.
    if (!lastLease || lastLease.limit !== (account.lastLease ?? lastLease).limit)
      account.expire(Number.POSITIVE_INFINITY);
    account.setLastLease(lastLease);
    account.settlement = undefined;
    account.fellShort = lastLease !== undefined && granted < awaited;
    // What was borrowed meanwhile is paid from the grant, which saves a call.
    const repaid = Math.min(account.debt, Math.max(0, granted - awaited));
    const forgiven = !lastLease || (!account.policy.settles && granted < wanted);
    account.debt = forgiven ? 0 : account.debt - repaid;
    // From when it was asked for: the lease began some time after that, on a clock that we cannot see.
    const expiresAtMs = answer.sentAtMs + (lastLease?.lifeMs ?? 0);
    // On a link slower than a whole lease, those who waited may still have theirs.
    const tooSlow = lastLease !== undefined && nowMs - answer.sentAtMs >= Math.max(lastLease.lifeMs, 500);
    account.pool.add(granted - repaid, tooSlow ? nowMs + 1 : expiresAtMs);
    if (!lastLease) Object.assign(account, { unspent: 0, refused: 0 });
    account.policy.refilled({ wanted: lastLease ? wanted : 0, granted }, nowMs);
  }
  table.confirm(key, terms, nowMs);
}
