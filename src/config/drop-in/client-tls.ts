// TLS towards Redis, an xDS server and a collector, from the variables that envoyproxy/ratelimit reads.
import { readFileSync } from 'node:fs';
import type { ConnectionOptions, SecureContext } from 'node:tls';
import { messageOf } from '../../base/errors.js';
import type { XdsSettings } from '../../rules/xds/xds-settings.js';
import { clientContext, readAuthorities, systemAuthorities } from '../trust.js';
import { type Environment, refuse } from './environment.js';

const readPem = (path: string) => readFileSync(path, 'utf8');

/** Gives the reader of a client's certificate and key. The reference ignores one without the other. */
function identity(
  env: Environment,
  certName: string,
  keyName: string,
): () => { cert?: string; key?: string } {
  const [cert, key] = [env.text(certName), env.text(keyName)];
  if (cert && key) return () => ({ cert: env.parsed(certName, readPem), key: env.parsed(keyName, readPem) });
  env.ignore([certName], `${keyName} is not set`);
  env.ignore([keyName], `${certName} is not set`);
  return () => ({});
}

/** With a context made once: parsing the system's authorities at each attempt to connect would stall calls. */
export function withContext(
  env: Environment,
  { ca, cert, key, ...rest }: ConnectionOptions,
): ConnectionOptions {
  try {
    return { ...rest, secureContext: clientContext({ ca: ca ?? systemAuthorities(env), cert, key }) };
  } catch (error) {
    refuse(`the certificate and key for Redis cannot be used: ${messageOf(error)}`);
  }
}

export function redisTls(env: Environment): ConnectionOptions {
  const anyName = env.isOn('REDIS_TLS_SKIP_HOSTNAME_VERIFICATION');
  const own = env.parsed('REDIS_TLS_CACERT', readAuthorities);
  return {
    // With no name to check, a public authority beside the operator's would vouch for anyone.
    ca: own && (anyName ? own : [...own, ...systemAuthorities(env)]),
    ...identity(env, 'REDIS_TLS_CLIENT_CERT', 'REDIS_TLS_CLIENT_KEY')(),
    ...(anyName && { checkServerIdentity: () => undefined }),
  };
}

export function xdsTls(env: Environment): XdsSettings['tls'] {
  const names = [
    'CONFIG_GRPC_XDS_CLIENT_TLS_CERT',
    'CONFIG_GRPC_XDS_CLIENT_TLS_KEY',
    'CONFIG_GRPC_XDS_SERVER_TLS_CACERT',
    'CONFIG_GRPC_XDS_SERVER_TLS_SAN',
  ] as const;
  if (!env.isOn('CONFIG_GRPC_XDS_SERVER_USE_TLS'))
    return env.ignore(names, 'CONFIG_GRPC_XDS_SERVER_USE_TLS is not true');
  const [certName, keyName, caName, sanName] = names;
  const readIdentity = identity(env, certName, keyName);
  const caPath = env.text(caName);
  let last: { files: string; context: SecureContext } | undefined;
  return {
    serverName: env.text(sanName),
    readContext() {
      const own = { ca: caPath ? readAuthorities(caPath) : [], ...readIdentity() };
      const files = JSON.stringify(own);
      if (last?.files !== files)
        last = { files, context: clientContext({ ...own, ca: [...own.ca, ...systemAuthorities(env)] }) };
      return last.context;
    },
  };
}

/** OpenTelemetry's variable for traces, if that is set, or else the one for every signal. */
function otlpName(env: Environment, ending: string): string {
  const forTraces = `OTEL_EXPORTER_OTLP_TRACES_${ending}`;
  return env.text(forTraces) ? forTraces : `OTEL_EXPORTER_OTLP_${ending}`;
}

export function collectorAddress(env: Environment): string | undefined {
  return env.text(otlpName(env, 'ENDPOINT'))?.trim();
}

/** Undefined when traces go in the clear. A file of authorities replaces the system's, as OpenTelemetry has it. */
export function collectorContext(env: Environment): SecureContext | undefined {
  const address = collectorAddress(env);
  const insecure = env.text(otlpName(env, 'INSECURE'))?.trim().toLowerCase() === 'true';
  if (!address || address.startsWith('http://') || (insecure && !address.startsWith('https://')))
    return undefined;
  try {
    return clientContext({
      ca: env.parsed(otlpName(env, 'CERTIFICATE'), readAuthorities) ?? systemAuthorities(env),
      ...identity(env, otlpName(env, 'CLIENT_CERTIFICATE'), otlpName(env, 'CLIENT_KEY'))(),
    });
  } catch (error) {
    // Limits matter more than traces.
    env.notices.push(`the TLS files for traces are ignored: ${messageOf(error)}`);
    return undefined;
  }
}
