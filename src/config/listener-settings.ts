import { networkInterfaces } from 'node:os';
import { durationMs, type Environment, refuse } from './drop-in/environment.js';
import { port } from './flags.js';
import type { ServeFlags } from './serve-flags.js';
import type { GrpcSettings, ListenAddress, TcpAddress, TlsSettings } from './settings.js';

const LOOPBACK = '127.0.0.1';
const HOUR_MS = 3_600_000;
const TLS_VARIABLES = [
  'GRPC_SERVER_TLS_CERT',
  'GRPC_SERVER_TLS_KEY',
  'GRPC_CLIENT_TLS_CACERT',
  'GRPC_CLIENT_TLS_SAN',
];

export function isLoopback(host: string): boolean {
  return /^(127(\.\d+){3}|::1|localhost)$/.test(host);
}

/** To Go, 0.0.0.0 means IPv6 as well, and a pod may have no other address. */
function asInGo(host: string): string {
  if (host !== '0.0.0.0') return host.replace(/^\[(.*)\]$/, '$1');
  const addresses = Object.values(networkInterfaces()).flat();
  return addresses.some((own) => own?.family === 'IPv6' && !own.internal && own.scopeid === 0) ? '::' : host;
}

/** The host of a listener that has no setting of its own. */
export function defaultHost(flags: ServeFlags, env: Environment): string {
  return flags.host || (env.dropIn ? asInGo('0.0.0.0') : LOOPBACK);
}

export function httpAddress(flags: ServeFlags, env: Environment): TcpAddress {
  let host = flags.host || env.parsed('HOST', asInGo);
  // Shells and platforms set HOST for their own ends, and that must not open a port to the network.
  if (host && !flags.host && !env.dropIn && !isLoopback(host))
    host = env.ignore(['HOST'], 'it may be meant for another program; use --host or --drop-in');
  return { host: host || defaultHost(flags, env), port: flags.httpPort ?? env.parsed('PORT', port) ?? 8080 };
}

function grpcAddress(flags: ServeFlags, env: Environment): ListenAddress {
  const path = flags.grpcSocket || (flags.grpcPort === undefined && env.text('GRPC_UDS'));
  if (path) return { path };
  return {
    host: flags.host || (env.parsed('GRPC_HOST', asInGo) ?? defaultHost(flags, env)),
    port: flags.grpcPort ?? env.parsed('GRPC_PORT', port) ?? 8081,
  };
}

function tlsSettings(flags: ServeFlags, env: Environment): TlsSettings | undefined {
  const given = [flags.tlsCert, flags.tlsKey, flags.tlsClientCa, flags.tlsClientSan];
  if (given.includes(''))
    refuse('a --tls-… flag or TOKENWELL_TLS_… variable is empty; give it a value, or unset it');
  if (!given.some(Boolean) && !env.isOn('GRPC_SERVER_USE_TLS'))
    return env.ignore(TLS_VARIABLES, 'GRPC_SERVER_USE_TLS is not true');
  const [cert, key, clientCa, clientSan] = TLS_VARIABLES.map((name, index) => given[index] ?? env.text(name));
  if (!cert || !key)
    refuse('TLS needs --tls-cert and --tls-key, or GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY');
  if (clientSan && !clientCa)
    refuse("a client's name can be checked only with --tls-client-ca or GRPC_CLIENT_TLS_CACERT");
  return { cert, key, clientCa, clientSan };
}

export function grpcSettings(flags: ServeFlags, env: Environment): GrpcSettings {
  const duration = (name: string, dropInMs: number) =>
    env.parsed(name, durationMs) ?? (env.dropIn ? dropInMs : undefined);
  const port = { address: grpcAddress(flags, env), tls: tlsSettings(flags, env) };
  return {
    ...port,
    fastPath: !flags.noFastPath,
    fastPort: fastAddress(flags, env, port),
    maxConnectionAgeMs: duration('GRPC_MAX_CONNECTION_AGE', 24 * HOUR_MS),
    maxConnectionAgeGraceMs: duration('GRPC_MAX_CONNECTION_AGE_GRACE', HOUR_MS),
  };
}

/** The fast port is on the gRPC port's host, and must not be a way round its TLS. */
function fastAddress(
  flags: ServeFlags,
  env: Environment,
  grpc: Pick<GrpcSettings, 'address' | 'tls'>,
): TcpAddress | undefined {
  if (flags.fastPort === undefined) return undefined;
  if (grpc.tls)
    refuse(
      '--fast-port speaks only cleartext, so it would sidestep the TLS set for gRPC; the gRPC port is as fast',
    );
  return { host: 'host' in grpc.address ? grpc.address.host : defaultHost(flags, env), port: flags.fastPort };
}
