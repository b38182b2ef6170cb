import { afterEach, describe, expect, test } from 'vitest';
import { closeStores, connectRedis, heard } from '../store/keys.js';
import { cleanUp, eventually } from '../support/processes.mjs';
import { command, REDIS, startCluster, startRedis, startSentinel } from '../support/redis.mjs';
import { closeClients, keepCalling, replica } from './traffic.js';

afterEach(async () => {
  closeClients();
  await closeStores();
  await cleanUp();
});

/** These ids fall on all three shards. */
const VALUES = ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h'];

/** Runs a fault under load. Afterwards calls and events flow again, and no call has been charged twice. */
async function survives(url, fault) {
  const [server, store] = await Promise.all([replica(['--store', url]), connectRedis(url)]);
  const traffic = keepCalling(server, VALUES);
  await traffic.flowing();
  await fault(traffic);
  await traffic.flowing();
  const tallies = await traffic.stop();
  for (const { used, passed, failed } of tallies) {
    expect(used).toBeGreaterThanOrEqual(5);
    expect(used).toBeLessThanOrEqual(passed + failed);
  }
  expect(await heard(store, store)).toBeDefined();
  return tallies;
}

function noCountIsLost(tallies) {
  for (const { used, passed } of tallies) expect(used).toBeGreaterThanOrEqual(passed);
}

const becomes = (node, role) => eventually(async () => (await command(node, 'ROLE'))[0] === role);

describe.skipIf(!REDIS)('service recovers by itself, and charges no call twice', () => {
  test('after a Sentinel failover', async () => {
    const { url, primary, replica: standby } = await startSentinel();
    await survives(url, () => primary.stop('SIGKILL').then(() => becomes(standby, 'master')));
  });

  test('after a Cluster primary is killed', async () => {
    const { url, nodes } = await startCluster({ withReplica: true, nodeTimeoutMs: 1500 });
    await survives(url, async () => {
      expect(await command(nodes[0], 'DBSIZE')).toBeGreaterThan(0);
      await nodes[0].stop('SIGKILL');
      await becomes(nodes[3], 'master');
    });
  });

  test('while a slot moves, and after a Cluster primary is demoted', async () => {
    const { url, nodes } = await startCluster({ withReplica: true });
    const [, from, to] = nodes;
    const tallies = await survives(url, async (traffic) => {
      const [key] = await command(from, 'KEYS', '*');
      const slot = await command(from, 'CLUSTER', 'KEYSLOT', key);
      await command(to, 'CLUSTER', 'SETSLOT', slot, 'IMPORTING', from.id);
      await command(from, 'CLUSTER', 'SETSLOT', slot, 'MIGRATING', to.id);
      await command(from, 'MIGRATE', '127.0.0.1', to.port, key, 0, 5000);
      await traffic.flowing();
      for (const node of [to, from]) await command(node, 'CLUSTER', 'SETSLOT', slot, 'NODE', to.id);
      await traffic.flowing();
      await command(nodes[3], 'CLUSTER', 'FAILOVER');
      await becomes(nodes[0], 'slave');
    });
    noCountIsLost(tallies);
  });

  test('after scripts are flushed, and after a lone primary is demoted and promoted again', async () => {
    const [redis, other] = [await startRedis(), await startRedis({ args: ['--requirepass', 'no-sync'] })];
    const tallies = await survives(redis.url, async (traffic) => {
      await command(redis, 'SCRIPT', 'FLUSH');
      await traffic.flowing();
      await command(redis, 'REPLICAOF', '127.0.0.1', other.port);
      await eventually(async () => (await command(redis, 'INFO', 'errorstats')).includes('READONLY'));
      await command(redis, 'REPLICAOF', 'NO', 'ONE');
    });
    noCountIsLost(tallies);
  });
});
