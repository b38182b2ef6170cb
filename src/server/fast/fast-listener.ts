import { createServer } from 'node:net';
import { repeat, systemClock } from '../../core/clock.js';
import type { Logger } from '../../telemetry/log.js';
import { bind, type Listener } from '../listener.js';
import type { Readiness } from '../readiness.js';
import type { RlsHandler } from '../rls-handler.js';
import type { TcpAddress } from '../settings.js';
import { Connection } from './connection.js';
import { type CapCounts, DEFAULT_LIMITS, type FastLimits, noCapsReached } from './limits.js';
import { createMethods } from './methods.js';

/** How long an idle connection has to leave once asked. */
const IDLE_GRACE_MS = 5000;

export interface FastListenerOptions extends TcpAddress {
  readonly handler: RlsHandler;
  readonly readiness: Readiness;
  readonly log: Logger;
  readonly limits?: Partial<FastLimits> | undefined;
}

export interface FastCounts {
  /** Open now. */
  readonly connections: number;
  readonly capsReached: Readonly<CapCounts>;
}

export interface FastListener extends Listener {
  counts(): FastCounts;
}

/** ShouldRateLimit and health checks, in cleartext HTTP/2 spoken straight on the socket. */
export async function listenFast(options: FastListenerOptions): Promise<FastListener> {
  const { host, port, handler, readiness, log } = options;
  const limits = { ...DEFAULT_LIMITS, ...options.limits };
  const reached = noCapsReached();
  const shared = { limits, reached, log, methods: createMethods(handler, readiness) };
  const connections = new Set<Connection>();

  const server = createServer({ noDelay: true }, (socket) => {
    const full = connections.size >= limits.connections;
    if (full) reached.connections++;
    // Under node:cluster, the primary may have handed one over just as we closed.
    if (full || !server.listening) return void socket.destroy();
    const connection = new Connection(socket, shared);
    connections.add(connection);
    connection.done.then(() => connections.delete(connection));
  });
  const address = await bind(server, { host, port }, 'the fast port');
  server.on('error', (error) => log.error({ err: error }, 'the fast port could not accept a connection'));

  const sweepMs = limits.idleMs / 4;
  const sweeper = repeat(systemClock, sweepMs, () => {
    for (const connection of connections) {
      if (!connection.hasIdled(sweepMs)) continue;
      reached.idleMs++;
      connection.drain(Math.min(IDLE_GRACE_MS, limits.idleMs));
    }
  });

  return {
    address,
    counts: () => ({ connections: connections.size, capsReached: { ...reached } }),
    async close(graceMs) {
      server.close();
      sweeper.cancel();
      for (const connection of connections) connection.drain(graceMs);
      await new Promise<void>((resolve) => {
        const deadline = setTimeout(resolve, graceMs);
        Promise.all([...connections].map(({ done }) => done)).then(() => {
          clearTimeout(deadline);
          resolve();
        });
      });
      for (const connection of connections) connection.destroy();
    },
  };
}
