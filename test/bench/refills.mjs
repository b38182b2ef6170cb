// What one refill costs Redis as the fleet on a key grows, by Redis's own count.
import { randomUUID } from 'node:crypto';
import { createLimit } from '../../dist/counting/create-limit.js';
import { parseRedisUrl } from '../../dist/store/redis/redis-address.js';
import { RedisStore } from '../../dist/store/redis/redis-store.js';
import { command, startRedis } from '../support/redis.mjs';
import { figure, printTable } from './report.mjs';

const REFILLS = 3000;

export async function refills() {
  const redis = await startRedis({ args: ['--slowlog-log-slower-than', 0, '--slowlog-max-len', 100_000] });
  const store = await RedisStore.open({ address: parseRedisUrl(redis.url), timeoutMs: 20_000 });
  const rows = [];
  let firstMicros;
  for (const size of [10, 100, 1000]) {
    // More is asked for than the limit has, so every refill works out fair parts.
    const key = { id: `fleet-${size}`, limits: [createLimit({ requests: 20_000, windowMs: 1000 })] };
    const clients = Array.from({ length: size }, () => randomUUID());
    const terms = {
      want: 20,
      need: 1,
      lifeMs: 2000,
      demandPerSecond: 40_000 / size,
      holding: 0,
      spent: 0,
      returned: 0,
    };
    let sequence = 0;
    const refill = (client) => store.lease(key, { ...terms, client, sequence: ++sequence });
    const oneByOne = async () => {
      for (let index = 0; index < REFILLS; index++) await refill(clients[index % size]);
    };
    await oneByOne();
    await command(redis, 'CONFIG', 'RESETSTAT');
    await oneByOne();
    const stats = await command(redis, 'INFO', 'commandstats');
    const micros = Number(/cmdstat_evalsha:calls=\d+,usec=(\d+)/.exec(stats)[1]) / REFILLS;
    firstMicros ??= micros;
    await command(redis, 'SLOWLOG', 'RESET');
    await Promise.all(clients.map(refill));
    const longestMicros = Math.max(
      ...(await command(redis, 'SLOWLOG', 'GET', 100_000))
        .filter(([, , , [name]]) => /^eval/i.test(name))
        .map(([, , took]) => took),
    );
    rows.push({
      Clients: size,
      'One refill': figure(micros, 0, ' µs'),
      'Of ten clients': figure(micros / firstMicros, 2, '×'),
      'Longest script when all refill at once': figure(longestMicros / 1000, 1, ' ms'),
    });
  }
  await store.close();
  printTable("Redis's time for a refill", rows);
}
