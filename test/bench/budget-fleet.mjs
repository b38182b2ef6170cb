// What every trial of the benchmark of model budgets needs: a vendor over HTTP, and processes that call it.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { createModelVendor } from '../support/model-vendor.mjs';
import { tempFile } from '../support/processes.mjs';
import { startProcesses } from '../support/vendor.mjs';

const SCRIPT = join(import.meta.dirname, 'budget-process.mjs');

export async function serveModelVendor(limits) {
  const vendor = createModelVendor(limits);
  const server = createServer(async (request, response) => {
    if (request.url === '/warm-up') return response.end();
    const { metadata } = await json(request).catch(() => ({}));
    if (!metadata) return response.end();
    const size = Number(metadata.size);
    const { status, headers } = vendor.admit(size, performance.now());
    if (status === 200) await sleep(Number(metadata.latencyMs), undefined, { ref: false });
    const body =
      status === 200 ? { choices: [], usage: { total_tokens: size } } : { error: { code: 'rate_limit' } };
    response.writeHead(status, { ...headers, 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  // An idle connection that closed just as it was used again would fail a call.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  const close = () => server.close().closeAllConnections();
  return Object.assign(vendor, { url: `http://127.0.0.1:${server.address().port}`, close });
}

/** One process for each job, on the two replicas in turn. A job's `calls` are `{ size, estimate, latencyMs }`. */
export function startCallers({ replicas, ...shared }, jobs) {
  const described = jobs.map(({ calls, ...job }, index) => ({
    ...shared,
    ...job,
    address: replicas[index % replicas.length],
    callsFile: tempFile('calls.json', JSON.stringify(calls)),
  }));
  return startProcesses(described, SCRIPT);
}

export function stopAll(processes) {
  return Promise.all(processes.map((started) => started.stop('SIGKILL')));
}

/** Lets the processes end, or ends them after this long. Resolves to how many calls succeeded. */
export async function finishWithin(processes, limitMs) {
  await Promise.race([
    Promise.all(processes.map(({ exited }) => exited)),
    sleep(limitMs, undefined, { ref: false }),
  ]);
  await stopAll(processes);
  return processes.reduce((sum, { stdout }) => sum + (stdout.match(/^done/gm)?.length ?? 0), 0);
}
