import { isIP } from 'node:net';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { withLiveLogin } from './live-login.js';
import type { RedisAddress } from './redis-address.js';

export type Client = Redis | Cluster;

const RECONNECT_MS = 100;
const reconnectSoon = () => RECONNECT_MS;

const closed = new WeakSet<Client>();

export function closeClient(client: Client): void {
  closed.add(client);
  client.disconnect();
}

function createSingle(options: RedisOptions): Redis {
  const client = new Redis(options);
  // ioredis gives up for good when a Sentinel announces a failover while it is already reconnecting.
  client.on('end', () => {
    setTimeout(() => closed.has(client) || client.connect().catch(() => {}), RECONNECT_MS).unref();
  });
  // After a refused SELECT, ioredis would carry on in database 0.
  return client.on('error', (error: Error & { command?: { name: string } }) => {
    if (error.command?.name === 'select') client.stream.destroy();
  });
}

/**
 * A client that never queues and never sends a command twice. By default ioredis does both, and a
 * charge whose reply was lost may well have landed.
 */
function dial({ topology, username, password, db, tls }: RedisAddress): Client {
  const options: RedisOptions = {
    ...{ username, password, tls },
    autoResendUnfulfilledCommands: false,
    autoResubscribe: false,
    maxRetriesPerRequest: 0,
    connectTimeout: 1500,
    disconnectTimeout: 100,
    keepAlive: 5000,
    // A demoted primary: the name may lead elsewhere now.
    reconnectOnError: (error) => error.message.includes('READONLY'),
  };
  if (topology.kind === 'cluster') {
    const cluster = new Cluster(topology.nodes, {
      redisOptions: options,
      enableOfflineQueue: false,
      clusterRetryStrategy: reconnectSoon,
      // Zero turns off the resend after a closed connection. Redirections are safe: they ran nothing.
      retryDelayOnFailover: 0,
      retryDelayOnClusterDown: 0,
      retryDelayOnTryAgain: 20,
      slotsRefreshTimeout: 500,
      slotsRefreshInterval: 5000,
      // Names are kept, so that TLS can check them.
      dnsLookup: (host, callback) => callback(null, host),
    });
    // A node would connect on its first command, and refuse those that came meanwhile.
    cluster.on('+node', (node: Redis) => node.connect().catch(() => {}));
    return cluster;
  }
  const single: RedisOptions = { ...options, db, enableOfflineQueue: false, retryStrategy: reconnectSoon };
  if (topology.kind === 'unix') return createSingle({ ...single, path: topology.path });
  if (topology.kind === 'single') {
    const { host, port } = topology;
    // Node sends no server name unless told to, and proxies route by it.
    const servername = tls?.servername ?? (isIP(host) ? undefined : host);
    return createSingle({ ...single, host, port, tls: tls && { ...tls, servername } });
  }
  return createSingle({
    ...single,
    sentinels: topology.nodes,
    name: topology.name,
    sentinelUsername: topology.auth.username,
    sentinelPassword: topology.auth.password,
    sentinelTLS: tls,
    enableTLSForSentinelMode: tls !== undefined,
    sentinelRetryStrategy: reconnectSoon,
    sentinelReconnectStrategy: () => 1000,
    sentinelCommandTimeout: 500,
    failoverDetector: true,
  });
}

export function createClient(address: RedisAddress): Client {
  const client = withLiveLogin(address, dial);
  if (address.inBackground && client instanceof Redis) client.on('ready', () => client.stream.unref());
  return client;
}
