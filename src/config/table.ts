// Every setting of `serve`. An entry gives the flag, its TOKENWELL_ variable, the default and the help,
// and its value reaches the server under the same section and name: `settings.store.maxKeys`.
import { join } from 'node:path';
import { DEFAULT_MAX_KEYS, DEFAULT_SAVE_INTERVAL_MS, DEFAULT_TIMEOUT_MS } from '../store/defaults.js';
import { DEFAULT_MAX_METRIC_VALUES, LOG_FORMATS, LOG_LEVELS } from '../telemetry/settings.js';
import { port, wholeNumber } from './flags.js';
import { type Setting, SWITCH } from './setting.js';

export const EXAMPLE_LIMITS = join(import.meta.dirname, '../../envoy/limits');

/** Ten minutes. More is likelier a slip of the unit than a wish. */
const LONGEST_MS = 600_000;

export const SETTINGS = {
  server: {
    dropIn: { flag: '--drop-in', help: "take envoyproxy/ratelimit's defaults and its Redis keys", ...SWITCH },
    config: {
      flag: '--config <path>',
      help: 'a limit file, or a folder of them',
      default: EXAMPLE_LIMITS,
      defaultInWords: 'the example limits',
    },
    mergeDomains: { flag: '--merge-domains', help: 'let several files add to one domain', ...SWITCH },
    host: { flag: '--host <address>', help: 'the address to listen on', default: '127.0.0.1' },
    httpPort: {
      flag: '--http-port <port>',
      help: 'the port of /json and /healthcheck',
      parse: port,
      default: 8080,
    },
    token: {
      flag: '--token <token>',
      help: 'the bearer token that callers must send; prefer the variable, which ps does not show',
    },
    drainMs: {
      flag: '--drain-ms <ms>',
      help: 'how long to stay open but unready after SIGTERM',
      parse: wholeNumber(0, LONGEST_MS),
      default: 250,
    },
    workers: {
      flag: '--workers <n>',
      help: 'processes that share the ports; needs Redis',
      parse: wholeNumber(1, 256),
      default: 1,
    },
  },
  grpc: {
    port: {
      flag: '--grpc-port <port>',
      help: 'the gRPC port; 0 picks a free one',
      parse: port,
      default: 8081,
    },
    socket: { flag: '--grpc-socket <path>', help: 'serve gRPC on this Unix socket instead of a port' },
    noFastPath: {
      flag: '--no-fast-path',
      help: 'serve every call from grpc-js, many times more slowly',
      ...SWITCH,
    },
    fastPort: {
      flag: '--fast-port <port>',
      help: 'a second gRPC port, in cleartext; the first is as fast',
      parse: port,
    },
  },
  tls: {
    cert: { flag: '--tls-cert <file>', help: 'serve gRPC over TLS with this certificate' },
    key: { flag: '--tls-key <file>', help: "the certificate's key" },
    clientCa: {
      flag: '--tls-client-ca <file>',
      help: 'accept only clients whose certificate this authority signed',
    },
    clientSan: {
      flag: '--tls-client-san <name>',
      help: 'accept only clients whose certificate holds this DNS name or IP address',
    },
  },
  store: {
    url: {
      flag: '--store <url>',
      help: 'memory, redis://…, rediss://…, redis+sentinel://… or redis+cluster://…',
      default: 'memory',
    },
    timeoutMs: {
      flag: '--store-timeout-ms <ms>',
      help: 'how long Redis has to answer',
      parse: wholeNumber(1, LONGEST_MS),
      default: DEFAULT_TIMEOUT_MS,
    },
    keyPrefix: { flag: '--key-prefix <text>', help: 'put before every Redis key' },
    onError: {
      flag: '--on-store-error <mode>',
      help: 'what calls get while Redis fails',
      choices: ['error', 'allow', 'deny', 'local'] as const,
      default: 'error',
    },
    maxKeys: {
      flag: '--max-keys <n>',
      help: 'the most counters kept in memory',
      parse: wholeNumber(1, 2 ** 30),
      default: DEFAULT_MAX_KEYS,
    },
    stateFile: { flag: '--state-file <path>', help: "keep the memory store's counters across restarts" },
    stateIntervalMs: {
      flag: '--state-interval-ms <ms>',
      help: 'how often the state file is saved',
      parse: wholeNumber(10),
      default: DEFAULT_SAVE_INTERVAL_MS,
    },
  },
  engine: {
    shadowMode: { flag: '--shadow-mode', help: 'count every call, but deny none', ...SWITCH },
  },
  response: {
    ratelimitHeaders: {
      flag: '--ratelimit-headers',
      help: 'have Envoy add RateLimit-Limit, -Remaining and -Reset to responses',
      ...SWITCH,
    },
    retryAfter: { flag: '--retry-after', help: 'have Envoy add Retry-After to denials', ...SWITCH },
  },
  telemetry: {
    debugPort: {
      flag: '--debug-port <port>',
      help: 'the status page and metrics',
      parse: port,
      default: 6070,
    },
    logLevel: {
      flag: '--log-level <level>',
      help: 'the least that is logged',
      choices: LOG_LEVELS,
      default: 'info',
    },
    logFormat: {
      flag: '--log-format <format>',
      help: 'how logs are written',
      choices: LOG_FORMATS,
      default: 'text',
    },
    maxMetricValues: {
      flag: '--max-metric-values <n>',
      help: "the most callers' values with metrics of their own, for each rule; five times as many in all",
      parse: wholeNumber(0, 100_000),
      default: DEFAULT_MAX_METRIC_VALUES,
    },
  },
} satisfies Record<string, Record<string, Setting>>;
