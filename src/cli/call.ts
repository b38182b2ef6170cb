import { Command } from 'commander';
import { systemClock } from '../base/clock.js';
import { wholeNumber } from '../config/flags.js';
import { addRemoteFlags, type RemoteFlags, targetOf, withConnection } from '../config/remote-flags.js';
import type { Status } from '../model/call.js';
import { describeRate, MAX_UINT32 } from '../model/limit.js';
import { escapeInvisible } from '../rules/problem.js';

const EXAMPLES = `
Exits 0 when the call is allowed, 2 when it is over the limit, and 1 when it fails.

Examples:
  tokenwell call --domain demo user=ada
  tokenwell call --domain demo --cost 0 user=ada plan=free,path=/search`;

const codeOf = (over: boolean) => (over ? 'OVER_LIMIT' : 'OK');

function describeStatus({ over, limit, remaining, resetMs }: Status): string {
  if (!limit) return remaining === MAX_UINT32 ? 'OK, unlimited' : 'OK, no limit applies';
  const rate = limit.windowMs > 0 ? describeRate(limit) : `${limit.requests} per window`;
  return `${codeOf(over)}, ${remaining} left of ${rate}${limit.name && ` (${limit.name})`}, resets in ${resetMs / 1000} s`;
}

async function call(
  texts: string[],
  flags: RemoteFlags & { cost?: number; refund?: boolean },
): Promise<void> {
  const { RemoteService } = await import('../sdk/remote-service.js');
  const { domain, descriptors } = targetOf(flags, texts);
  const priced = descriptors.map((descriptor) => ({ ...descriptor, cost: flags.cost, refund: flags.refund }));
  const verdict = await withConnection(flags, (connection) =>
    new RemoteService(connection, systemClock).decide({ domain, descriptors: priced, cost: 0 }),
  );
  const lines = verdict.statuses.map((status, index) => `  ${texts[index]}: ${describeStatus(status)}`);
  console.log([codeOf(verdict.over), ...lines].map(escapeInvisible).join('\n'));
  if (verdict.over) process.exitCode = 2;
}

export function callCommand(): Command {
  return addRemoteFlags(new Command('call'))
    .description('send one ShouldRateLimit call')
    .argument('<descriptor...>', 'key=value,key=value; a backslash escapes , and =')
    .option('--cost <n>', 'the tokens to spend; 0 looks without spending (default: 1)', wholeNumber(0))
    .option('--refund', 'give the cost back instead')
    .addHelpText('after', EXAMPLES)
    .action(call);
}
