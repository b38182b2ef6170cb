import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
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

/** The reference passes over an item that is no pair. */
function nodeMetadata(text: string): Record<string, string> {
  return pairs('=')(
    text
      .split(',')
      .filter((item) => item.indexOf('=') > 0)
      .join(),
  );
}

/** Takes the two forms that only grpc-go knows: a `passthrough` scheme, and a port with no host. */
function grpcTarget(text: string): string {
  return text.replace(/^passthrough:\/\/\//, '').replace(/^(dns:\/\/\/)?:(?=\d+$)/, 'localhost:');
}

function xdsSettings(env: Environment): XdsSettings {
  return {
    kind: 'xds',
    address: env.parsed('CONFIG_GRPC_XDS_SERVER_URL', grpcTarget) ?? 'localhost:18000',
    nodeId: env.text('CONFIG_GRPC_XDS_NODE_ID') ?? 'default',
    nodeMetadata: env.parsed('CONFIG_GRPC_XDS_NODE_METADATA', nodeMetadata) ?? {},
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

const appDirectory = (env: Environment) => env.text('RUNTIME_APPDIRECTORY') ?? 'config';

/** A folder, to be read as the reference reads its own. */
export function runtimeFolderAt(folder: string, env: Environment): FileSettings {
  // Watching the root, it picks files by their paths with dots for slashes, so config.api.yaml passes
  // for config/api.yaml.
  const namesakes =
    (env.parsed('RUNTIME_WATCH_ROOT', boolean) ?? true) && basename(folder) === appDirectory(env);
  const hiddenFiles = !env.isOn('RUNTIME_IGNOREDOTFILES');
  const inItsPlace = namesakes ? undefined : [folder, `${folder}.yaml`, `${folder}.yml`].find(existsSync);
  return {
    kind: 'files',
    path: inItsPlace ?? folder,
    search: { everyFile: true, allowEmptyFolder: true, namesakes, hiddenFiles },
  };
}

/** Undefined when nothing says where the limits are. */
export function limitSource(env: Environment): FileSettings | XdsSettings | undefined {
  if (env.parsed('CONFIG_TYPE', oneOf('FILE', 'GRPC_XDS_SOTW')) === 'GRPC_XDS_SOTW') return xdsSettings(env);
  const root = env.text('RUNTIME_ROOT');
  const subdirectory = env.text('RUNTIME_SUBDIRECTORY');
  if (!root && !subdirectory && !env.dropIn) return undefined;
  return runtimeFolderAt(
    join(root ?? '/srv/runtime_data/current', subdirectory ?? '', appDirectory(env)),
    env,
  );
}
