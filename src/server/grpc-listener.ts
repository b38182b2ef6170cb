import { promisify } from 'node:util';
import { logVerbosity, Server, ServerCredentials, setLogVerbosity } from '@grpc/grpc-js';
import { HealthImplementation, protoPath as healthProto } from 'grpc-health-check';
import { MAX_MESSAGE_BYTES } from '../core/call.js';
import { messageOf, TokenwellError } from '../core/errors.js';
import { RLS_SERVICE } from '../wire/protos.js';
import type { GrpcService } from './grpc-service.js';
import { hostAndPort, type Listener } from './listener.js';
import type { Readiness } from './readiness.js';
import { addReflection } from './reflection.js';

/** The names under which health is reported. `ratelimit` is the one that envoyproxy/ratelimit uses. */
export const HEALTH_NAMES = ['', 'ratelimit', RLS_SERVICE];

export interface GrpcListenerOptions {
  readonly host: string;
  readonly port: number;
  readonly services: readonly GrpcService[];
  readonly readiness: Readiness;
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

export async function listenGrpc({
  host,
  port,
  services,
  readiness,
}: GrpcListenerOptions): Promise<Listener> {
  // grpc-js would print a failure to bind that we report ourselves.
  if (!process.env.GRPC_VERBOSITY) setLogVerbosity(logVerbosity.NONE);
  const server = new Server({
    'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
    'grpc.enable_channelz': 0,
  });
  for (const { definition, handlers } of services) server.addService(definition, handlers);
  addHealth(server, readiness);
  addReflection(server, [...services.map(({ proto }) => proto), healthProto]);

  const address = hostAndPort(host, port);
  const boundPort = await promisify(server.bindAsync)
    .call(server, address, ServerCredentials.createInsecure())
    .catch((cause) => {
      throw new TokenwellError(
        'INVALID_CONFIG',
        `cannot listen for gRPC on ${address}: ${messageOf(cause)}`,
        { cause },
      );
    });

  return {
    address: hostAndPort(host, boundPort),
    async close(graceMs) {
      const deadline = setTimeout(() => server.forceShutdown(), graceMs);
      const closed = new Promise((resolve) => server.tryShutdown(resolve));
      for (const service of services) service.drain?.();
      await closed;
      clearTimeout(deadline);
    },
  };
}
