import { setTimeout as sleep } from 'node:timers/promises';
import {
  type ChannelOptions,
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  type ServerInterceptor,
} from '@grpc/grpc-js';
import { HealthImplementation, protoPath as healthProto } from 'grpc-health-check';
import { MAX_MESSAGE_BYTES } from '../core/call.js';
import { type Clock, repeat } from '../core/clock.js';
import type { Logger } from '../telemetry/log.js';
import { toGrpcFailure } from '../wire/grpc-status.js';
import { RLS_SERVICE } from '../wire/protos.js';
import { createAcceptor } from './acceptor.js';
import { createTokenCheck } from './bearer-token.js';
import { type GrpcService, headersOf } from './grpc-service.js';
import { bind, type Listener } from './listener.js';
import type { Readiness } from './readiness.js';
import { addReflection } from './reflection.js';
import type { GrpcSettings } from './settings.js';
import { RENEW_STREAM_TABLES_MS, renewStreamTables } from './stream-tables.js';

/** The names under which health is reported. `ratelimit` is the one that envoyproxy/ratelimit uses. */
export const HEALTH_NAMES = ['', 'ratelimit', RLS_SERVICE];

/** Probes and tools call these with no token. Every other method needs it. */
const OPEN_METHOD = /^\/grpc\.(health|reflection)\./;

/** grpc-js adds up to a tenth as jitter, and Node fires a timer of over 24.8 days at once. */
const MAX_AGE_MS = 20 * 86_400_000;

export interface GrpcListenerOptions extends GrpcSettings {
  readonly services: readonly GrpcService[];
  readonly readiness: Readiness;
  readonly token: string | undefined;
  readonly clock: Clock;
  readonly log: Logger;
}

function addHealth(server: Server, readiness: Readiness): void {
  const health = new HealthImplementation();
  const report = (ready: boolean) => {
    for (const name of HEALTH_NAMES) health.setStatus(name, ready ? 'SERVING' : 'NOT_SERVING');
  };
  report(readiness.ready);
  readiness.changes.add(report);
  health.addToServer(server);
}

/** Refuses a call by its headers, before any message is read. */
function requireToken(token: string): ServerInterceptor {
  const checkToken = createTokenCheck(token);
  return (method, call) =>
    new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            try {
              if (!OPEN_METHOD.test(method.path)) checkToken(headersOf(metadata)('authorization'));
            } catch (error) {
              return call.sendStatus(toGrpcFailure(error));
            }
            next(metadata);
          },
        }),
    });
}

function ageOptions({
  maxConnectionAgeMs: ageMs,
  maxConnectionAgeGraceMs: graceMs,
}: GrpcSettings): ChannelOptions {
  return {
    ...(ageMs && { 'grpc.max_connection_age_ms': Math.min(ageMs, MAX_AGE_MS) }),
    ...(graceMs && { 'grpc.max_connection_age_grace_ms': Math.min(graceMs, MAX_AGE_MS) }),
  };
}

export async function listenGrpc(options: GrpcListenerOptions): Promise<Listener> {
  const { services, readiness, token, tls, clock, log } = options;
  const server = new Server({
    ...ageOptions(options),
    'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
    'grpc.enable_channelz': 0,
    interceptors: token === undefined ? [] : [requireToken(token)],
  });
  for (const { definition, handlers } of services) server.addService(definition, handlers);
  addHealth(server, readiness);
  addReflection(server, [...services.map(({ proto }) => proto), healthProto]);

  // TLS ends in the acceptor: grpc-js cannot check a client's name during the handshake.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  let closing = false;
  const acceptor = await createAcceptor({ tls, clock, log }, (socket) =>
    closing ? socket.destroy() : injector.injectConnection(socket),
  );

  const renewals = repeat(clock, RENEW_STREAM_TABLES_MS, () => renewStreamTables(server));

  return {
    address: await bind(acceptor, options.address, 'gRPC'),
    async close(graceMs) {
      closing = true;
      renewals.cancel();
      // On Node 24 grpc-js reports its shutdown while calls still run, so the sockets are awaited too.
      const closed = Promise.all([
        new Promise((resolve) => acceptor.close(resolve)),
        new Promise((resolve) => server.tryShutdown(resolve)),
      ]);
      for (const service of services) service.drain?.();
      // A peer that never closes its side keeps `closed` pending, even after a forced shutdown.
      await Promise.race([closed, sleep(graceMs, undefined, { ref: false })]);
      server.forceShutdown();
    },
  };
}
