import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { MAX_MESSAGE_BYTES } from '../../model/call.js';
import type { XdsSettings } from '../../rules/xds/xds-settings.js';
import { boolean, wholeNumber } from '../flags.js';
import type { FileSettings } from '../settings.js';
import { xdsTls } from './client-tls.js';
import { durationMs, type Environment, oneOf } from './environment.js';

/** So that a zero interval cannot make a busy loop. */
const MIN_RETRY_MS = 10;

const retryMs = (text: string) => Math.max(MIN_RETRY_MS, durationMs(text));

function factor(text: string): number {
  if (Number(text) >= 0 && Number.isFinite(Number(text))) return Number(text);
  throw new Error('It must be a number that is not negative.');
}

/** `name=value,name=value`, or with another separator. */
function pairs(separator: string): (text: string) => Record<string, string> {
  return (text) =>
    Object.fromEntries(
      text
        .split(',')
        .filter(Boolean)
        .map((item) => {
          const at = item.indexOf(separator);
          if (at < 1) throw new Error(`It must be name${separator}value pairs, with commas between them.`);
          return [item.slice(0, at).trim(), item.slice(at + 1).trim()];
        }),
    );
}

function headers(text: string): Record<string, string> {
  const parsed = pairs(':')(text);
  if (Object.entries(parsed).every(([name, value]) => /^[\w.-]+$/.test(name) && /^[ -~]*$/.test(value)))
    return parsed;
  throw new Error('It holds a character that a gRPC header cannot.');
}

function xdsSettings(env: Environment): XdsSettings {
  return {
    kind: 'xds',
    address: env.text('CONFIG_GRPC_XDS_SERVER_URL') ?? 'localhost:18000',
    nodeId: env.text('CONFIG_GRPC_XDS_NODE_ID') ?? 'default',
    nodeMetadata: env.parsed('CONFIG_GRPC_XDS_NODE_METADATA', pairs('=')) ?? {},
    headers: env.parsed('CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS', headers) ?? {},
    tls: xdsTls(env),
    maxMessageBytes: env.parsed('XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES', wholeNumber(0)) || MAX_MESSAGE_BYTES,
    connectRetryMs: env.parsed('CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL', retryMs) ?? 3000,
    backoff: {
      initialMs: env.parsed('XDS_CLIENT_BACKOFF_INITIAL_INTERVAL', retryMs) ?? 10_000,
      maxMs: env.parsed('XDS_CLIENT_BACKOFF_MAX_INTERVAL', retryMs) ?? 60_000,
      factor: env.parsed('XDS_CLIENT_BACKOFF_RANDOM_FACTOR', factor) ?? 0.5,
      jitter: env.parsed('XDS_CLIENT_BACKOFF_JITTER', boolean) ?? true,
    },
    waitForFirst: !env.isOn('FORCE_START_WITHOUT_INITIAL_CONFIG'),
  };
}

/** Undefined when nothing says where the limits are. */
export function limitSource(env: Environment): FileSettings | XdsSettings | undefined {
  if (env.parsed('CONFIG_TYPE', oneOf('FILE', 'GRPC_XDS_SOTW')) === 'GRPC_XDS_SOTW') return xdsSettings(env);
  const root = env.text('RUNTIME_ROOT');
  const subdirectory = env.text('RUNTIME_SUBDIRECTORY');
  if (!root && !subdirectory && !env.dropIn) return undefined;
  const folder = join(
    root ?? '/srv/runtime_data/current',
    subdirectory ?? '',
    env.text('RUNTIME_APPDIRECTORY') ?? 'config',
  );
  // envoyproxy/ratelimit matches paths with dots for slashes, so config.yaml passes for a file in config/.
  const path = [folder, `${folder}.yaml`, `${folder}.yml`].find(existsSync) ?? folder;
  return { kind: 'files', path, runtimeFolder: true };
}
