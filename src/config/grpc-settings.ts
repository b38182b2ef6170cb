import { durationMs, refuse } from './drop-in/environment.js';
import { listenerHost } from './drop-in/hosts.js';
import { wantsTls } from './drop-in/stand-ins.js';
import type { GrpcSettings, TlsSettings } from './settings.js';
import type { Sources } from './values.js';

const HOUR_MS = 3_600_000;

function tlsSettings({ values, given, env }: Sources): TlsSettings | undefined {
  if (Object.values(given.tls).includes(''))
    refuse('a --tls-… flag or TOKENWELL_TLS_… variable is empty; give it a value, or unset it');
  if (!wantsTls(env, given)) return undefined;
  const { cert, key, clientCa, clientSan } = values.tls;
  if (!cert || !key)
    refuse('TLS needs --tls-cert and --tls-key, or GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY');
  if (clientSan && !clientCa)
    refuse("a client's name can be checked only with --tls-client-ca or GRPC_CLIENT_TLS_CACERT");
  return { ...values.tls, cert, key };
}

export function grpcSettings(sources: Sources): GrpcSettings {
  const { values, env } = sources;
  const { port, socket, noFastPath, fastPort, ...rest } = values.grpc;
  const host = socket ? values.server.host : listenerHost('GRPC_HOST', sources);
  const tls = tlsSettings(sources);
  if (tls && fastPort !== undefined)
    refuse(
      '--fast-port speaks only cleartext, so it would sidestep the TLS set for gRPC; the gRPC port is as fast',
    );
  const duration = (name: string, dropInMs: number) =>
    env.parsed(name, durationMs) ?? (env.dropIn ? dropInMs : undefined);
  return {
    ...rest,
    address: socket ? { path: socket } : { host, port },
    tls,
    fastPath: !noFastPath,
    fastPort: fastPort === undefined ? undefined : { host, port: fastPort },
    maxConnectionAgeMs: duration('GRPC_MAX_CONNECTION_AGE', 24 * HOUR_MS),
    maxConnectionAgeGraceMs: duration('GRPC_MAX_CONNECTION_AGE_GRACE', HOUR_MS),
  };
}
