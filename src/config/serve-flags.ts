import type { Command } from 'commander';
import { flag, port, toggle, wholeNumber } from './flags.js';
import type { StoreSettings } from './settings.js';
import { addTelemetryFlags, type TelemetryFlags } from './telemetry-settings.js';

/** A flag that one of envoyproxy/ratelimit's variables can stand in for has no default here. */
export interface ServeFlags extends TelemetryFlags {
  dropIn?: boolean;
  config?: string;
  mergeDomains?: boolean;
  grpcPort?: number;
  grpcSocket?: string;
  httpPort?: number;
  fastPort?: number;
  noFastPath?: boolean;
  store?: string;
  storeTimeoutMs?: number;
  keyPrefix?: string;
  onStoreError: StoreSettings['onError'];
  maxKeys?: number;
  stateFile?: string;
  stateIntervalMs?: number;
  shadowMode?: boolean;
  ratelimitHeaders?: boolean;
  retryAfter?: boolean;
  token?: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsClientCa?: string;
  tlsClientSan?: string;
  drainMs: number;
  workers: number;
}

export function addServeFlags(command: Command): Command {
  const flags = [
    toggle('--drop-in', "take envoyproxy/ratelimit's defaults and its Redis keys"),
    flag('--config <path>', 'a limit file, or a folder of them (default: the example limits)'),
    toggle('--merge-domains', 'let several files add to one domain'),
    flag('--host <address>', 'the address to listen on (default: 127.0.0.1)'),
    flag('--grpc-port <port>', 'the gRPC port; 0 picks a free one (default: 8081)').argParser(port),
    flag('--grpc-socket <path>', 'serve gRPC on this Unix socket instead of a port'),
    toggle('--no-fast-path', 'serve every call from grpc-js, many times more slowly'),
    flag('--fast-port <port>', 'a second gRPC port, in cleartext; the first is as fast').argParser(port),
    flag('--http-port <port>', 'the port of /json and /healthcheck (default: 8080)').argParser(port),
    flag(
      '--store <url>',
      'memory, redis://…, rediss://…, redis+sentinel://… or redis+cluster://… (default: memory)',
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
    toggle('--shadow-mode', 'count every call, but deny none'),
    toggle('--ratelimit-headers', 'have Envoy add RateLimit-Limit, -Remaining and -Reset to responses'),
    toggle('--retry-after', 'have Envoy add Retry-After to denials'),
    flag(
      '--token <token>',
      'the bearer token that callers must send; prefer the variable, which ps does not show',
    ),
    flag('--tls-cert <file>', 'serve gRPC over TLS with this certificate'),
    flag('--tls-key <file>', "the certificate's key"),
    flag('--tls-client-ca <file>', 'accept only clients whose certificate this authority signed'),
    flag(
      '--tls-client-san <name>',
      'accept only clients whose certificate holds this DNS name or IP address',
    ),
    flag('--drain-ms <ms>', 'how long to stay open but unready after SIGTERM')
      .argParser(wholeNumber(0, 600_000))
      .default(250),
    flag('--workers <n>', 'processes that share the ports; needs Redis')
      .argParser(wholeNumber(1, 256))
      .default(1),
  ];
  for (const option of flags) command.addOption(option);
  return addTelemetryFlags(command);
}
