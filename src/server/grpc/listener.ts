import type { Server, Socket } from 'node:net';
import { type Clock, repeat, within } from '../../base/clock.js';
import type { GrpcSettings, ListenAddress } from '../../config/settings.js';
import type { OnIncident } from '../../telemetry/incidents.js';
import type { Logger } from '../../telemetry/log.js';
import { Connection } from '../fast/connection.js';
import { createFastPath } from '../fast/fast-path.js';
import type { CapCounts, FastLimits } from '../fast/limits.js';
import { bind, type Listener } from '../listener.js';
import type { Readiness } from '../readiness.js';
import type { RlsHandler } from '../rls/handler.js';
import { createAcceptor } from './acceptor.js';
import { createCallGuard } from './call-guard.js';
import { type ClientConnection, destroyAfter } from './client-connection.js';
import { serveDirectly } from './direct-connection.js';
import { createGrpcServer } from './grpc-js-server.js';
import { tcpPeer, UNIX_PEER } from './peer.js';
import { rlsService } from './rls-service.js';
import type { GrpcService } from './service.js';

/** Node fires a timer of over 24.8 days at once. */
const MAX_AGE_MS = 20 * 86_400_000;
/** As in gRPC, so that connections that were made together do not leave together. */
const AGE_JITTER = 0.1;

export interface GrpcListenerOptions extends GrpcSettings {
  readonly handler: RlsHandler;
  /** Besides ShouldRateLimit, health and reflection. */
  readonly services: readonly GrpcService[];
  readonly readiness: Readiness;
  readonly token: string | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  readonly onIncident: OnIncident;
  readonly limits?: Partial<FastLimits> | undefined;
}

export interface ConnectionCounts {
  /** Open now, on both ports. */
  readonly connections: number;
  readonly fastPortConnections: number;
  readonly heldBytes: number;
  readonly capsReached: Readonly<CapCounts>;
}

export interface GrpcListener extends Listener {
  /** Where `--fast-port` listens. */
  readonly fastAddress: string | undefined;
  counts(): ConnectionCounts;
}

type PortName = 'gRPC' | 'the fast port';

function limitAge(connection: ClientConnection, socket: Socket, settings: GrpcSettings): void {
  const { maxConnectionAgeMs: ageMs, maxConnectionAgeGraceMs: graceMs } = settings;
  if (!ageMs) return;
  const expire = () => {
    connection.drain('max_age');
    if (graceMs) destroyAfter(socket, Math.min(graceMs, MAX_AGE_MS));
  };
  const timer = setTimeout(expire, Math.min(ageMs, MAX_AGE_MS) * (1 + AGE_JITTER * (2 * Math.random() - 1)));
  socket.once('close', () => clearTimeout(timer));
}

/** Opens the gRPC port, and the fast port if there is one. They share grpc-js, the caps and the memory budget. */
export async function listenGrpc(options: GrpcListenerOptions): Promise<GrpcListener> {
  const { handler, readiness, fastPath, clock, log, onIncident } = options;
  const guard = createCallGuard(options.token);
  const services = [rlsService(handler, log), ...options.services];
  const grpcServer = createGrpcServer({ services, readiness, guard: fastPath ? undefined : guard });
  const path = createFastPath({ handler, guard, grpcServer, log }, options.limits);
  const connections = new Map<ClientConnection, PortName>();
  const acceptors: Server[] = [];
  let closing = false;

  function accept(socket: Socket, peer: string, port: PortName): void {
    if (connections.size >= path.limits.connections) {
      path.reached.connections++;
      socket.destroy();
      return;
    }
    const direct = port === 'gRPC' && !fastPath;
    const connection = direct ? serveDirectly(socket, grpcServer, peer) : new Connection(socket, path, peer);
    connections.set(connection, port);
    connection.done.then(() => connections.delete(connection));
    if (port === 'gRPC') limitAge(connection, socket, options);
    // Its handshake outlasted the port, and a call may be on its way already.
    if (closing) connection.drain('shutdown');
  }

  async function open(port: PortName, address: ListenAddress, tls: GrpcSettings['tls']): Promise<string> {
    const acceptor = await createAcceptor({ tls, clock, log, onIncident }, (socket) =>
      accept(socket, 'path' in address ? UNIX_PEER : tcpPeer(socket), port),
    );
    acceptors.push(acceptor);
    const bound = await bind(acceptor, address, port);
    acceptor.on('error', (error) => log.error({ err: error }, `${port} could not accept a connection`));
    return bound;
  }

  const address = await open('gRPC', options.address, options.tls);
  const fastAddress = options.fastPort && (await open('the fast port', options.fastPort, undefined));
  const sweepMs = path.limits.idleMs / 4;
  const sweeper = repeat(clock, sweepMs, () => {
    for (const each of connections.keys()) if (each instanceof Connection) each.checkIdleness(sweepMs);
  });

  return {
    address,
    fastAddress,
    counts: () => ({
      connections: connections.size,
      fastPortConnections: [...connections.values()].filter((port) => port !== 'gRPC').length,
      heldBytes: path.budget.heldBytes,
      capsReached: { ...path.reached },
    }),
    async close(graceMs) {
      closing = true;
      sweeper.cancel();
      const socketsClosed = Promise.all(
        acceptors.map((each) => new Promise((resolve) => each.close(resolve))),
      );
      for (const connection of connections.keys()) connection.drain('shutdown');
      for (const service of services) service.drain?.();
      const finished = socketsClosed.then(() =>
        Promise.all(Array.from(connections.keys(), ({ done }) => done)),
      );
      await within(clock, graceMs, finished);
      for (const connection of connections.keys()) connection.destroy();
    },
  };
}
