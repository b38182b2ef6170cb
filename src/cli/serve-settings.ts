import { join } from 'node:path';
import type { Command } from 'commander';
import { TokenwellError } from '../core/errors.js';
import type { ServerSettings, StoreSettings } from '../server/settings.js';
import { parseRedisUrl } from '../store/redis/redis-address.js';
import { flag, port, wholeNumber } from './flags.js';

export const EXAMPLE_LIMITS = join(import.meta.dirname, '../../envoy/limits');

export interface ServeFlags {
  config?: string;
  mergeDomains?: boolean;
  host: string;
  grpcPort: number;
  store: string;
  storeTimeoutMs?: number;
  keyPrefix?: string;
  onStoreError: StoreSettings['onError'];
  maxKeys?: number;
  stateFile?: string;
  stateIntervalMs?: number;
  drainMs: number;
  workers: number;
}

export function addServeFlags(command: Command): Command {
  const flags = [
    flag('--config <path>', 'a limit file, or a folder of them (default: the example limits)'),
    flag('--merge-domains', 'let several files add to one domain'),
    flag('--host <address>', 'the address to listen on').default('127.0.0.1'),
    flag('--grpc-port <port>', 'the gRPC port; 0 picks a free one').argParser(port).default(8081),
    flag('--store <url>', 'memory, redis://…, rediss://…, redis+sentinel://… or redis+cluster://…').default(
      'memory',
    ),
    flag('--store-timeout-ms <ms>', 'how long Redis has to answer (default: 500)').argParser(
      wholeNumber(1, 600_000),
    ),
    flag('--key-prefix <text>', 'put before every Redis key'),
    flag('--on-store-error <mode>', 'what calls get while Redis fails')
      .choices(['error', 'allow', 'deny', 'local'])
      .default('error'),
    flag('--max-keys <n>', 'the most counters kept in memory (default: 1000000)').argParser(
      wholeNumber(1, 2 ** 30),
    ),
    flag('--state-file <path>', "keep the memory store's counters across restarts"),
    flag('--state-interval-ms <ms>', 'how often the state file is saved (default: 5000)').argParser(
      wholeNumber(10),
    ),
    flag('--drain-ms <ms>', 'how long to stay open but unready after SIGTERM')
      .argParser(wholeNumber(0, 600_000))
      .default(250),
    flag('--workers <n>', 'processes that share the ports; needs Redis')
      .argParser(wholeNumber(1, 256))
      .default(1),
  ];
  for (const option of flags) command.addOption(option);
  return command;
}

function refuse(reason: string): never {
  throw new TokenwellError('INVALID_CONFIG', reason);
}

function storeSettings(flags: ServeFlags, env: NodeJS.ProcessEnv): StoreSettings {
  const address = flags.store === 'memory' ? undefined : parseRedisUrl(flags.store);
  if (!address && flags.workers > 1) {
    refuse(
      '--workers needs Redis: each process would keep its own counters in memory, and so multiply every limit',
    );
  }
  if (address && flags.stateFile)
    refuse('--state-file saves the memory store; with Redis, use its own persistence');
  if (/[{}]/.test(flags.keyPrefix ?? ''))
    refuse("--key-prefix must not hold braces: they would decide every key's slot");
  return {
    redis: address && { ...address, password: address.password ?? env.TOKENWELL_STORE_PASSWORD },
    keyPrefix: flags.keyPrefix,
    timeoutMs: flags.storeTimeoutMs,
    maxKeys: flags.maxKeys,
    stateFile: flags.stateFile,
    stateIntervalMs: flags.stateIntervalMs,
    onError: flags.onStoreError,
  };
}

export function serveSettings(flags: ServeFlags, env: NodeJS.ProcessEnv): ServerSettings {
  return {
    config: flags.config ?? EXAMPLE_LIMITS,
    mergeDomains: flags.mergeDomains === true,
    host: flags.host,
    grpcPort: flags.grpcPort,
    store: storeSettings(flags, env),
    engine: {},
    drainMs: flags.drainMs,
  };
}
