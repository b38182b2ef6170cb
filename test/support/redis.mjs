import { Redis } from 'ioredis';
import { accepts, eventually, freePort, start, tempFile, tempFolder } from './processes.mjs';
import { findTool } from './tools.mjs';

export const REDIS = findTool('redis-server', 'valkey-server');

/** One command on a connection of its own, so that a test holds none to a server that it will kill. */
export async function command(server, ...words) {
  const { port, path, password, username } = server;
  const client = new Redis({
    ...(path ? { path } : { host: '127.0.0.1', port }),
    password,
    username,
    retryStrategy: null,
    enableReadyCheck: false,
    disableClientInfo: true,
  });
  client.on('error', () => {});
  try {
    return await client.call(...words);
  } finally {
    client.disconnect();
  }
}

async function launch(binary, args, port) {
  const server = start(binary, args, { cwd: tempFolder() });
  await server.until(() => accepts(port));
  return Object.assign(server, { port, address: `127.0.0.1:${port}`, url: `redis://127.0.0.1:${port}` });
}

export async function startRedis({ port, args = [], binary = REDIS } = {}) {
  port ??= await freePort();
  const base = ['--bind', '127.0.0.1', '--port', port, '--save', '', '--repl-diskless-sync-delay', 0];
  return launch(binary, [...base, ...args].map(String), port);
}

const replicating = (replica) =>
  eventually(async () => (await command(replica, 'INFO', 'replication')).includes('master_link_status:up'));

/** Primaries that share the hash slots evenly; with three, a replica of the first if asked. */
export async function startCluster({ shards = 3, withReplica = false, nodeTimeoutMs = 15_000, binary } = {}) {
  const nodes = [];
  for (let count = shards + Number(withReplica); count > 0; count--) {
    const busPort = await freePort();
    const args = [
      '--cluster-enabled',
      'yes',
      '--cluster-port',
      busPort,
      '--cluster-node-timeout',
      nodeTimeoutMs,
    ];
    const node = await startRedis({ binary, args: [...args, '--cluster-announce-ip', '127.0.0.1'] });
    await command(node, 'CLUSTER', 'SET-CONFIG-EPOCH', count);
    nodes.push(Object.assign(node, { busPort, id: await command(node, 'CLUSTER', 'MYID') }));
  }
  const edge = (index) => Math.round((index * 16_384) / shards);
  const ranges = Array.from({ length: shards }, (_, index) => [edge(index), edge(index + 1) - 1]);
  for (const [index, node] of nodes.entries()) {
    if (ranges[index]) await command(node, 'CLUSTER', 'ADDSLOTSRANGE', ...ranges[index]);
    for (const other of nodes.slice(0, index))
      await command(node, 'CLUSTER', 'MEET', '127.0.0.1', other.port, other.busPort);
  }
  const everyNode = (words, holds) =>
    eventually(async () => (await Promise.all(nodes.map((node) => command(node, ...words)))).every(holds));
  await everyNode(['CLUSTER', 'INFO'], (info) => info.includes('cluster_state:ok'));
  if (withReplica) {
    await eventually(() => command(nodes[3], 'CLUSTER', 'REPLICATE', nodes[0].id));
    await replicating(nodes[3]);
    await everyNode(['CLUSTER', 'NODES'], (list) => list.includes(`slave ${nodes[0].id}`));
  }
  return { nodes, url: `redis+cluster://${nodes.map(({ address }) => address).join(',')}` };
}

/** A primary, its replica and one Sentinel that knows both. */
export async function startSentinel() {
  const primary = await startRedis();
  const replica = await startRedis({ args: ['--replicaof', '127.0.0.1', primary.port] });
  await replicating(replica);
  const port = await freePort();
  const settings = [
    `monitor main 127.0.0.1 ${primary.port} 1`,
    'down-after-milliseconds main 1500',
    'failover-timeout main 3000',
  ];
  const config = tempFile(
    'sentinel.conf',
    `bind 127.0.0.1\nport ${port}\n${settings.map((line) => `sentinel ${line}\n`).join('')}`,
  );
  const sentinel = await launch(REDIS, [config, '--sentinel'], port);
  await eventually(async () => (await command(sentinel, 'SENTINEL', 'REPLICAS', 'main'))[0]?.includes('ok'));
  return { primary, replica, sentinel, url: `redis+sentinel://${sentinel.address}/main` };
}
