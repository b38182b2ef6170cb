// The calls that grpc-js answers. A peer, such as an earlier release, is measured if it has them too.
import { once } from 'node:events';
import { Client, credentials } from '@grpc/grpc-js';
import { createLimiter } from 'tokenwell';
import { RLQS_STREAM } from '../../dist/wire/protos.js';
import { reportOf } from '../support/quota-traffic.mjs';
import { cpuSeconds } from './cpu.mjs';
import { figure, median, printTable, progress } from './report.mjs';
import { startServer } from './servers.mjs';

const CALLERS = 32;

/** Each opens what it needs on a server, and gives one step for each caller. */
const JOBS = {
  '`run`, a key for each caller'({ address }) {
    const limiter = createLimiter({ address, domain: 'user', timeoutMs: 10_000, onUnavailable: 'deny' });
    return { step: (caller) => limiter.run({ user: caller }, () => {}), close: () => limiter.close() };
  },
  'An RLQS report of one bucket': (server) => reporters(server, 1),
  'An RLQS report of 100 buckets': (server) => reporters(server, 100),
};

function reporters({ address }, buckets) {
  const client = new Client(address, credentials.createInsecure());
  const { path, requestSerialize, responseDeserialize } = RLQS_STREAM;
  const proxies = Array.from({ length: CALLERS }, (_, caller) => ({
    stream: client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize).on('error', () => {}),
    report: reportOf(
      'user',
      Array.from({ length: buckets }, (_, bucket) => ({ user: `${caller}-${bucket}` })),
    ),
  }));
  return {
    step(caller) {
      const { stream, report } = proxies[caller];
      stream.write(report);
      return once(stream, 'data');
    },
    close() {
      for (const { stream } of proxies) stream.cancel();
      client.close();
    },
  };
}

async function round(server, job, seconds) {
  const { step, close } = job(server);
  const [startMs, cpuBefore] = [performance.now(), cpuSeconds(server.pids)];
  let steps = 0;
  const caller = async (_, number) => {
    for (; performance.now() - startMs < seconds * 1000; steps++) await step(number);
  };
  await Promise.all(Array.from({ length: CALLERS }, caller)).finally(close);
  return {
    perSecond: (1000 * steps) / (performance.now() - startMs),
    cpuUs: ((cpuSeconds(server.pids) - cpuBefore) * 1e6) / steps,
  };
}

export async function handedOver(specs, { cores, rounds, seconds, warmUpSeconds }) {
  const servers = [];
  for (const spec of specs.filter(({ overTls }) => !overTls)) {
    const server = await startServer(spec, { cores: cores.server });
    if (await round(server, JOBS['An RLQS report of one bucket'], 0.1).catch(() => false))
      servers.push(server);
    else await server.stop();
  }
  for (const [title, job] of Object.entries(JOBS)) {
    progress(title);
    const results = servers.map(() => []);
    for (const server of servers) await round(server, job, warmUpSeconds);
    for (let count = 0; count < rounds; count++)
      for (const [index, server] of servers.entries()) results[index].push(await round(server, job, seconds));
    const rows = servers.map(({ name }, index) => ({
      Server: name,
      'A second': figure(median(results[index], 'perSecond')),
      'CPU each': figure(median(results[index], 'cpuUs'), 0, ' µs'),
    }));
    printTable(`Handed over: ${title}`, rows);
  }
  await Promise.all(servers.map((server) => server.stop()));
}
