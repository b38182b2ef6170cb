import type { Duplex } from 'node:stream';
import { Server, ServerCredentials, ServerInterceptingCall, type ServerInterceptor } from '@grpc/grpc-js';
import { HealthImplementation, protoPath as healthProto } from 'grpc-health-check';
import { MAX_MESSAGE_BYTES } from '../../model/call.js';
import { RLS_SERVICE } from '../../wire/protos.js';
import type { Readiness } from '../readiness.js';
import type { CallGuard } from './call-guard.js';
import { namePeer } from './peer.js';
import { addReflection } from './reflection.js';
import { type GrpcService, headersOf } from './service.js';

/** The names under which health is reported. `ratelimit` is the one that envoyproxy/ratelimit uses. */
export const HEALTH_NAMES = ['', 'ratelimit', RLS_SERVICE];

export interface GrpcServerOptions {
  readonly services: readonly GrpcService[];
  readonly readiness: Readiness;
  /** For connections that do not come by the fast path, which checks the token and names the peer itself. */
  readonly guard: CallGuard | undefined;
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

function guarding(guard: CallGuard): ServerInterceptor {
  return (method, call) =>
    new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            const failure = guard(method.path, headersOf(metadata));
            if (failure) call.sendStatus(failure);
            else next(metadata);
          },
        }),
    });
}

class ListingServer extends Server {
  readonly methods = new Map<string, { streams: boolean }>();

  override register: Server['register'] = (path, handler, serialize, deserialize, type) => {
    this.methods.set(path, { streams: type === 'bidi' || type === 'clientStream' });
    return super.register(path, handler, serialize, deserialize, type);
  };
}

/** grpc-js with every service. It opens no port. */
export interface GrpcServer {
  /** By path; and whether the request is a stream of messages. */
  readonly methods: ReadonlyMap<string, { readonly streams: boolean }>;
  /** Gives it a connection, after any TLS. */
  accept(connection: Duplex): void;
}

export function createGrpcServer({ services, readiness, guard }: GrpcServerOptions): GrpcServer {
  const server = new ListingServer({
    'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
    'grpc.enable_channelz': 0,
    interceptors: guard ? [guarding(guard), namePeer] : [],
  });
  for (const { definition, handlers } of services) server.addService(definition, handlers);
  addHealth(server, readiness);
  addReflection(server, [...services.map(({ proto }) => proto), healthProto]);
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return { methods: server.methods, accept: (connection) => injector.injectConnection(connection) };
}
