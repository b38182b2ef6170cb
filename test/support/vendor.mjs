// A mock third-party API, and fleets of processes that call it.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { start } from './processes.mjs';

/** Refuses a call when `limit` others came within the last `windowMs`. `answer` may take a call over. */
export async function startVendor({ limit, windowMs, answer = () => false }) {
  const vendor = { accepted: [], refusals: 0 };
  const server = createServer((request, response) => {
    const atMs = performance.now();
    if (request.url === '/warm-up') return response.end();
    if (answer(response, vendor)) return;
    if (atMs - vendor.accepted.at(-limit)?.atMs < windowMs) {
      vendor.refusals++;
      return response.writeHead(429).end();
    }
    vendor.accepted.push({ atMs, caller: request.url });
    response.end();
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  const perSecond = () =>
    (1000 * (vendor.accepted.length - 1)) / (vendor.accepted.at(-1).atMs - vendor.accepted[0].atMs);
  return Object.assign(vendor, {
    url: `http://127.0.0.1:${server.address().port}`,
    perSecond,
    close: () => server.close(),
  });
}

/** Starts one process for each job, and sets them all going once each is ready. */
export async function startProcesses(jobs, script = join(import.meta.dirname, 'sdk-process.mjs')) {
  const processes = jobs.map((job) => start(process.execPath, [script, JSON.stringify(job)]));
  for (const started of processes) await started.until(() => started.stdout.includes('ready'));
  for (const { child } of processes) child.stdin.write('go\n');
  return processes;
}

/** Resolves to how many calls each was allowed. */
export function finished(processes) {
  return Promise.all(
    processes.map(async (started) => {
      if ((await started.exited) !== 0) throw new Error(started.stderr);
      return Number(/allowed (\d+)/.exec(started.stdout)[1]);
    }),
  );
}
