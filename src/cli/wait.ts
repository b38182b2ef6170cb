import { spawn } from 'node:child_process';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, InvalidArgumentError } from 'commander';
import { toBytes } from '../base/bytes.js';
import { hasCode, invalidArgument, messageOf, TokenwellError } from '../base/errors.js';
import { wholeNumber } from '../config/flags.js';
import { addRemoteFlags, type RemoteFlags, targetOf, withConnection } from '../config/remote-flags.js';
import { bucketDescriptor } from '../model/call.js';
import { type Cost, isList, simplest } from '../model/cost.js';
import { MAX_UINT32 } from '../model/limit.js';
import type { Target } from '../model/service.js';
import { MAX_PRIORITY } from '../model/turn.js';
import type { Connection } from '../sdk/connection.js';
import { OUTAGE_PATIENCE_MS, RETRY_MS } from '../waiting/outage.js';

const EXAMPLES = `
Without a command it exits 0 when the turn comes; with one, it exits as the command does.

Examples:
  tokenwell wait --domain demo vendor=maps -- curl https://maps.example/geocode
  tokenwell wait --domain demo calls=gpt tokens=gpt --cost 1,800 --priority 5 -- ./ask
  tokenwell wait --domain demo --bucket mail --max-tokens 3 --refill-period-ms 200 && ./send-mail`;

const ANSWER_MS = 2000;

interface WaitFlags extends RemoteFlags {
  cost: readonly number[];
  priority: number;
  maxWaitMs?: number;
  bucket?: string;
  maxTokens?: number;
  refillPeriodMs?: number;
}

function costs(text: string): number[] {
  const parts = text.split(',').map(wholeNumber(text.includes(',') ? 0 : 1, MAX_UINT32));
  if (parts.some((part) => part > 0)) return parts;
  throw new InvalidArgumentError('At least one must be above zero.');
}

function priority(text: string): number {
  if (/^-?\d+$/.test(text) && Math.abs(Number(text)) <= MAX_PRIORITY) return Number(text);
  throw new InvalidArgumentError(`It must be a whole number from -${MAX_PRIORITY} to ${MAX_PRIORITY}.`);
}

function costFor({ descriptors }: Target, given: readonly number[]): Cost {
  if (given.length === 1 || given.length === descriptors.length) return simplest(given);
  throw invalidArgument(
    `--cost needs one number, or one for each descriptor: ${descriptors.length}, not ${given.length}`,
  );
}

async function waitTarget(flags: WaitFlags, descriptors: readonly string[]): Promise<Target> {
  const { bucket, maxTokens, refillPeriodMs } = flags;
  if (bucket === undefined && descriptors.length > 0) return targetOf(flags, descriptors);
  if (bucket === undefined || !maxTokens || !refillPeriodMs || descriptors.length > 0) {
    throw invalidArgument('give either descriptors, or --bucket with --max-tokens and --refill-period-ms');
  }
  return {
    domain: toBytes(flags.domain),
    descriptors: [bucketDescriptor(toBytes(bucket), { maxTokens, refillPeriodMs })],
  };
}

/** Asks again while the server is down, so that a wait rides out a restart. */
async function waitForTurn(
  connection: Connection,
  target: Target,
  { maxWaitMs, priority, ...flags }: WaitFlags,
): Promise<void> {
  const cost = costFor(target, flags.cost);
  const { targetToMessage } = await import('../wire/own-service.js');
  const { turnsMethods, waitToMessage } = await import('../wire/turns-messages.js');
  const deadlineMs = performance.now() + (maxWaitMs ?? Number.POSITIVE_INFINITY);
  const message = targetToMessage(target);
  const askToWait = (timeoutMs?: number) => {
    const request = {
      ...waitToMessage(target, cost),
      priority,
      maxWaitMs: Math.max(0, deadlineMs - performance.now()),
    };
    return connection.call(turnsMethods().Wait, request, {
      timeoutMs: timeoutMs ?? request.maxWaitMs + ANSWER_MS,
    });
  };
  for (let downSinceMs: number | undefined; ; await sleep(RETRY_MS)) {
    const askedAtMs = performance.now();
    try {
      // Books nothing. A wait has no timeout to speak of, so this is what finds a server that never answers.
      const probe = { ...message, client: 'probe', costs: [] };
      await connection.call(turnsMethods().Reserve, probe, { timeoutMs: ANSWER_MS }).then(
        ({ lanes }) => {
          if (isList(cost) && lanes.length === 0)
            throw new TokenwellError('UNSUPPORTED', 'a list of costs needs a server of a later release');
          downSinceMs = undefined;
          return askToWait();
        },
        (error) => {
          if (!hasCode(error, 'UNAVAILABLE') || performance.now() - askedAtMs >= ANSWER_MS) throw error;
          // A server whose store is down may be set to let waiters go, and then says so at once.
          return askToWait(ANSWER_MS).catch(() => Promise.reject(error));
        },
      );
      return;
    } catch (error) {
      const nowMs = performance.now();
      const patient = nowMs < deadlineMs && nowMs - (downSinceMs ?? nowMs) < OUTAGE_PATIENCE_MS;
      if (!hasCode(error, 'UNAVAILABLE') || !patient) throw error;
      if (downSinceMs === undefined) console.error(`tokenwell: ${error.message}; trying again`);
      downSinceMs ??= nowMs;
    }
  }
}

/** Resolves to the status that a shell would give. */
function runCommand(program: string, args: readonly string[]): Promise<number> {
  return new Promise((resolve) => {
    const child = spawn(program, args, { stdio: 'inherit' });
    for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => child.kill(signal));
    child.once('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? 1)));
    child.once('error', (error) => {
      console.error(`tokenwell: cannot run ${program}: ${messageOf(error)}`);
      resolve(127);
    });
  });
}

async function wait(words: string[], flags: WaitFlags): Promise<void> {
  // Commander drops the "--" and joins what is on both sides of it.
  const separator = process.argv.indexOf('--');
  const command = separator < 0 ? [] : process.argv.slice(separator + 1);
  const target = await waitTarget(flags, words.slice(0, words.length - command.length));
  await withConnection(flags, (connection) => waitForTurn(connection, target, flags));
  const [program, ...args] = command;
  if (program !== undefined) process.exitCode = await runCommand(program, args);
}

export function waitCommand(): Command {
  return addRemoteFlags(new Command('wait'))
    .description('wait for a turn, then run a command')
    .usage('[options] [descriptor...] [-- COMMAND]')
    .argument('[descriptor...]', 'key=value,key=value; a backslash escapes , and =')
    .option('--cost <n[,n...]>', 'the tokens to wait for, or one number for each descriptor', costs, [1])
    .option('--priority <n>', 'higher goes first', priority, 0)
    .option('--max-wait-ms <ms>', 'fail rather than wait longer', wholeNumber(0))
    .option('--bucket <id>', 'wait on a bucket that is in no file')
    .option('--max-tokens <n>', 'the most that the bucket holds', wholeNumber(1, MAX_UINT32))
    .option('--refill-period-ms <ms>', 'the bucket gains a token this often', wholeNumber(1))
    .addHelpText('after', EXAMPLES)
    .action(wait);
}
