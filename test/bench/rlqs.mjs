// Real Envoys on a limit of 200 a second: RLQS's accuracy and settling time, and its latency beside RLS.
//
//   node test/bench/rlqs.mjs [memory|redis]
import { setTimeout as sleep } from 'node:timers/promises';
import { startEnvoy } from '../support/envoy.mjs';
import { cleanUp, freePort } from '../support/processes.mjs';
import { offer } from '../support/quota-traffic.mjs';
import { startRedis } from '../support/redis.mjs';
import { portOf, serve } from '../support/tokenwell.mjs';

const LIMIT = 200;
const SETTLE_S = 12;
const MEASURE_S = 20;
const HEADERS = { 'x-service': 'a', 'x-user': 'a' };
const limits = `domain: demo\ndescriptors: [{ key: service, rate_limit: { unit: second, requests_per_unit: ${LIMIT} } }]`;

/** On Redis, each Envoy has a replica of its own. */
async function trial(loads, { midway } = {}) {
  const store = process.argv[2] === 'redis' ? (await startRedis()).url : 'memory';
  const start = (port) => serve({ limits, args: ['--store', store, '--grpc-port', port] });
  const servers = [await start(await freePort())];
  if (store !== 'memory') servers.push(await start(await freePort()));
  const edit = (text) => text.replace('descriptor_key: user', 'descriptor_key: service');
  const envoys = await Promise.all(
    loads.map(([kind], index) =>
      startEnvoy({
        file: kind === 'RLS' ? 'envoy.yaml' : 'rlqs.yaml',
        edit,
        ports: { 8081: portOf((servers[index] ?? servers[0]).grpc) },
      }),
    ),
  );
  const startMs = performance.now();
  const event = sleep(SETTLE_S * 1000).then(() => midway?.({ servers, envoys, start }));
  const all = await Promise.all(
    loads.map(([, perSecond], index) =>
      offer(envoys[index].url, HEADERS, { perSecond, seconds: SETTLE_S + MEASURE_S }),
    ),
  );
  await event;
  await cleanUp();

  const secondOf = ({ sentAtMs }) => Math.floor((sentAtMs - startMs) / 1000);
  const passed = (results) => results.filter(({ status }) => status === 200);
  const measured = all.map((results) => results.filter((result) => secondOf(result) >= SETTLE_S));
  const bySecond = Array(SETTLE_S + MEASURE_S).fill(0);
  for (const result of passed(all.flat())) bySecond[Math.min(bySecond.length - 1, secondOf(result))]++;
  const target = Math.min(
    LIMIT,
    loads.reduce((sum, [, perSecond]) => sum + perSecond, 0),
  );
  // Two seconds at a time, because a window's edge can fall anywhere in one.
  const lastOff = (seconds) =>
    seconds.findLastIndex(
      (count, index) => Math.abs((count + (seconds[index + 1] ?? count)) / 2 - target) > target / 10,
    );
  const tookMs = passed(measured.flat())
    .map((result) => result.tookMs)
    .sort((a, b) => a - b);
  return [
    measured.map((results) => (passed(results).length / MEASURE_S).toFixed(1)).join(' + '),
    (passed(measured.flat()).length / MEASURE_S).toFixed(1),
    Math.max(...bySecond.slice(SETTLE_S)),
    `${lastOff(midway ? bySecond.slice(SETTLE_S, -1) : bySecond.slice(0, SETTLE_S)) + 1} s`,
    [0.5, 0.99].map((part) => tookMs[Math.floor(tookMs.length * part)].toFixed(1)).join(' / '),
  ];
}

async function restart({ servers, start }) {
  await Promise.all(servers.map((server) => server.stop()));
  await sleep(3000);
  await Promise.all(servers.map(({ grpc }) => start(portOf(grpc))));
}

const busy = [
  ['RLQS', 400],
  ['RLQS', 400],
];
const TRIALS = {
  '400 and 400': [busy],
  '600 and 40': [
    [
      ['RLQS', 600],
      ['RLQS', 40],
    ],
  ],
  '100 and 50': [
    [
      ['RLQS', 100],
      ['RLQS', 50],
    ],
  ],
  '400, and 400 through RLS': [
    [
      ['RLQS', 400],
      ['RLS', 400],
    ],
  ],
  '400 and 400, one Envoy stopped': [busy, { midway: ({ envoys }) => envoys[1].stop('SIGKILL') }],
  '400 and 400, the server restarted': [busy, { midway: restart }],
  '400 and 400, both through RLS': [
    [
      ['RLS', 400],
      ['RLS', 400],
    ],
  ],
};

console.log(
  '| Offered a second | Admitted by each | In all | Busiest second | Settled after | p50 / p99, ms |\n|---|--:|--:|--:|--:|--:|',
);
for (const [name, args] of Object.entries(TRIALS))
  console.log(`| ${[name, ...(await trial(...args))].join(' | ')} |`);
process.exit(0);
