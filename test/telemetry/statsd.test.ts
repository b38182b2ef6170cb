import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { limitsOf, monitored, perDay } from '../support/monitored.js';
import { eventually, freePort } from '../support/processes.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { serve } from '../support/tokenwell.mjs';

const LIMITS = limitsOf({ key: 'user', ...perDay(2) }, { key: 'path', detailed_metric: true, ...perDay(2) });
const USER = 'ratelimit.service.rate_limit.api.user';

async function sink(protocol, port = 0) {
  const packets = [];
  const keep = (data) => packets.push(String(data));
  const server =
    protocol === 'tcp'
      ? createServer((socket) => socket.on('data', keep)).listen(port, '127.0.0.1')
      : createSocket('udp4', keep).bind(port, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  const lines = () => packets.join('').split('\n').slice(0, -1);
  return {
    port: server.address().port,
    packets,
    lines,
    gets: (line) => eventually(() => lines().includes(line)),
  };
}

function sendingTo(port, statsd) {
  const defaults = { dialect: 'statsd', host: '127.0.0.1', flushIntervalMs: 1000, tags: {}, mogrifiers: [] };
  return monitored(LIMITS, { settings: { statsd: { ...defaults, port, ...statsd } } });
}

it.each(['tcp', 'udp'])('sends over %s what each counter has grown by', async (protocol) => {
  const { port, gets, lines } = await sink(protocol);
  const server = await sendingTo(port, { protocol });
  await server.hit({ user: 'ada' }, { cost: 2 });
  await server.pass(1000);
  await gets(`${USER}.within_limit:2|c`);
  await server.hit({ user: 'ada' });
  await server.monitoring.close();
  await gets(`${USER}.over_limit:1|c`);
  expect(lines().filter((line) => line.includes('total_hits'))).toEqual([
    `${USER}.total_hits:2|c`,
    `${USER}.total_hits:1|c`,
  ]);
});

it('keeps counts while the sink is away, and says so once', async () => {
  const port = await freePort();
  const server = await sendingTo(port, { protocol: 'tcp' });
  await server.hit({ user: 'ada' }, { cost: 5 });
  await eventually(async () => {
    await server.pass(1000);
    return (await server.metrics()).tokenwell_statsd_failures_total >= 2;
  });
  expect(server.logs).toEqual([expect.stringContaining('ECONNREFUSED')]);
  const { gets } = await sink('tcp', port);
  await server.monitoring.close();
  await gets(`${USER}.total_hits:5|c`);
});

it('splits a large flush between lines, into datagrams that fit a frame', async () => {
  const { port, packets, lines } = await sink('udp');
  const server = await sendingTo(port, { protocol: 'udp', tags: { zone: 'a.b', app: 'x' } });
  for (let index = 0; index < 60; index++) await server.hit({ path: `${index}` });
  await server.pass(1000);
  await eventually(
    () => lines().filter((line) => line.endsWith('.total_hits.__app=x.__zone=a_b:1|c')).length === 60,
  );
  expect(packets.length).toBeGreaterThan(1);
  expect(packets.filter((packet) => packet.length > 1432 || !packet.endsWith('\n'))).toEqual([]);
});

it("a server sends DogStatsD through its mogrifiers, and a caller's value adds no tag or line", async () => {
  const { port, gets, lines } = await sink('udp');
  const env = {
    USE_DOG_STATSD: 'true',
    STATSD_HOST: '127.0.0.1',
    STATSD_PORT: String(port),
    STATS_FLUSH_INTERVAL: '1h',
    EXTRA_TAGS: 'env:test',
    USE_DOG_STATSD_MOGRIFIERS: 'hits',
    DOG_STATSD_MOGRIFIER_HITS_PATTERN: String.raw`^ratelimit\.service\.rate_limit\.(?P<domain>\w+)\.(.*)\.(\w+)$`,
    DOG_STATSD_MOGRIFIER_HITS_NAME: 'ratelimit.$3',
    DOG_STATSD_MOGRIFIER_HITS_TAGS: 'domain:$1,descriptor:$2',
  };
  const server = await serve({ limits: LIMITS, env });
  const client = connect(server.grpc);
  await client.decide(callOf('api', descriptor({ path: 'x,admin:1|c\nforged' })));
  client.close();
  await server.stop();
  await gets('ratelimit.total_hits:1|c|#env:test,domain:api,descriptor:path_x_admin_1_c_forged');
  await gets('ratelimit_server.ShouldRateLimit.total_requests:1|c|#env:test');
  await eventually(() =>
    lines().some((line) =>
      /^ratelimit_server\.ShouldRateLimit\.response_time:[\d.]+\|ms\|#env:test$/.test(line),
    ),
  );
});
