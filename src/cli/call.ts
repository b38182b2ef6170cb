import { Command } from 'commander';
import { systemClock } from '../base/clock.js';
import { wholeNumber } from '../config/flags.js';
import { addRemoteFlags, type RemoteFlags, targetOf, withConnection } from '../config/remote-flags.js';
import type { Status, Verdict } from '../model/call.js';
import type { Explained } from '../model/explained.js';
import { describeRate, MAX_UINT32 } from '../model/limit.js';
import type { Target } from '../model/service.js';
import { escapeInvisible } from '../rules/problem.js';
import type { Connection } from '../sdk/connection.js';
import { askServer } from './explain.js';

const EXAMPLES = `
Exits 0 when the call is allowed, 2 when it is over the limit, and 1 when it fails.

Examples:
  tokenwell call --domain demo user=ada
  tokenwell call --domain demo --cost 0 user=ada plan=free,path=/search`;

const codeOf = (over: boolean) => (over ? 'OVER_LIMIT' : 'OK');

interface CallFlags extends RemoteFlags {
  cost?: number;
  refund?: boolean;
  json?: boolean;
}

const isUnlimited = ({ limit, remaining }: Status) => !limit && remaining === MAX_UINT32;
const hasNoLimit = (status: Status) => !status.limit && !isUnlimited(status);

function describeStatus(status: Status, reason: string | undefined): string {
  const { over, limit, remaining, resetMs } = status;
  if (isUnlimited(status)) return 'OK, unlimited';
  if (!limit) return `OK, no limit applies${reason ? `: ${reason}` : ''}`;
  const rate = limit.windowMs > 0 ? describeRate(limit) : `${limit.requests} per window`;
  return `${codeOf(over)}, ${remaining} left of ${rate}${limit.name && ` (${limit.name})`}, resets in ${resetMs / 1000} s`;
}

function statusJson(status: Status, reason: string | undefined) {
  const { over, limit, remaining, resetMs } = status;
  if (!limit) return { code: codeOf(over), unlimited: isUnlimited(status) || undefined, reason };
  // Envoy's reply has no way to say a window that is not one whole unit.
  const terms = {
    name: limit.name || undefined,
    requests: limit.requests,
    windowMs: limit.windowMs || undefined,
  };
  return { code: codeOf(over), limit: terms, remaining, resetMs };
}

function reasonOf({ rule, miss }: Explained): string {
  if (!rule) return miss;
  return `the rule ${rule.way} ${rule.limited ? 'is replaced by another of this call' : 'has no rate_limit'}`;
}

/** For each descriptor that met no limit, why. A server that cannot say, such as the reference, is not pressed. */
async function reasonsFor(
  connection: Connection,
  target: Target,
  { statuses }: Verdict,
): Promise<(string | undefined)[]> {
  if (!statuses.some(hasNoLimit)) return [];
  const explanations = await askServer(connection, target).catch(() => []);
  return statuses.map((status, index) => {
    const explanation = explanations[index];
    return explanation && hasNoLimit(status) ? reasonOf(explanation) : undefined;
  });
}

async function call(texts: string[], flags: CallFlags): Promise<void> {
  const { RemoteService } = await import('../sdk/remote-service.js');
  const target = targetOf(flags, texts);
  const descriptors = target.descriptors.map((descriptor) => ({
    ...descriptor,
    cost: flags.cost,
    refund: flags.refund,
  }));
  const { over, statuses, reasons } = await withConnection(flags, async (connection) => {
    const verdict = await new RemoteService(connection, systemClock).decide({
      ...target,
      descriptors,
      cost: 0,
    });
    return { ...verdict, reasons: await reasonsFor(connection, target, verdict) };
  });
  if (flags.json) {
    const listed = statuses.map((status, index) => ({
      descriptor: texts[index],
      ...statusJson(status, reasons[index]),
    }));
    console.log(JSON.stringify({ code: codeOf(over), statuses: listed }, null, 2));
  } else {
    const lines = statuses.map(
      (status, index) => `  ${texts[index]}: ${describeStatus(status, reasons[index])}`,
    );
    console.log([codeOf(over), ...lines].map(escapeInvisible).join('\n'));
  }
  if (over) process.exitCode = 2;
}

export function callCommand(): Command {
  return addRemoteFlags(new Command('call'))
    .description('send one ShouldRateLimit call')
    .argument('<descriptor...>', 'key=value,key=value; a backslash escapes , and =')
    .option('--cost <n>', 'the tokens to spend; 0 looks without spending (default: 1)', wholeNumber(0))
    .option('--refund', 'give the cost back instead')
    .option('--json', 'print the verdict as JSON')
    .addHelpText('after', EXAMPLES)
    .action(call);
}
