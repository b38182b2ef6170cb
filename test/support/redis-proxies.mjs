// Proxies that speak Redis's protocol, and spread keys over the servers behind them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { runEnvoy } from './envoy.mjs';
import { freePort, start, tempFile, tempFolder } from './processes.mjs';
import { findTool } from './tools.mjs';

export const TWEMPROXY = existsSync('/usr/sbin/nutcracker') ? '/usr/sbin/nutcracker' : findTool('nutcracker');

const socketAt = (port) => ({ socket_address: { address: '127.0.0.1', port_value: port } });

const AS_CLUSTER = {
  lb_policy: 'CLUSTER_PROVIDED',
  cluster_type: {
    name: 'envoy.clusters.redis',
    typed_config: { '@type': 'type.googleapis.com/google.protobuf.Struct', value: {} },
  },
};

/** Envoy's `redis_proxy`, which heeds hash tags only in front of a Cluster. */
export async function startEnvoyProxy(servers, { clustered = false } = {}) {
  const port = await freePort();
  const filter = {
    name: 'envoy.filters.network.redis_proxy',
    typed_config: {
      '@type': 'type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy',
      stat_prefix: 'redis',
      settings: { op_timeout: '20s', enable_redirection: clustered },
      prefix_routes: { catch_all_route: { cluster: 'redis' } },
    },
  };
  const endpoints = [
    { lb_endpoints: servers.map((server) => ({ endpoint: { address: socketAt(server.port) } })) },
  ];
  const cluster = {
    name: 'redis',
    load_assignment: { cluster_name: 'redis', endpoints },
    ...(clustered ? AS_CLUSTER : { type: 'STATIC', lb_policy: 'MAGLEV' }),
  };
  const listener = { address: socketAt(port), filter_chains: [{ filters: [filter] }] };
  const config = { static_resources: { listeners: [listener], clusters: [cluster] } };
  const envoy = await runEnvoy(tempFile('envoy.json', JSON.stringify(config)), port);
  return Object.assign(envoy, { port, address: `127.0.0.1:${port}`, url: `redis://127.0.0.1:${port}` });
}

/** On a Unix socket, as envoyproxy/ratelimit expects it by default, and with no hash tags. */
export async function startTwemproxy(servers) {
  const path = join(tempFolder(), 'twemproxy.sock');
  const list = servers.map(({ address }) => `    - ${address}:1\n`).join('');
  const config = tempFile(
    'nutcracker.yml',
    `pool:\n  listen: ${path}\n  redis: true\n  hash: murmur\n  servers:\n${list}`,
  );
  const proxy = start(TWEMPROXY, ['-c', config, '-a', '127.0.0.1', '-s', String(await freePort())]);
  await proxy.until(() => existsSync(path));
  return Object.assign(proxy, { path, url: `redis+unix://${path}` });
}
