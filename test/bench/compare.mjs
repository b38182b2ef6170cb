// Throughput and latency, for every server on every workload.
import { CONNECTIONS, STREAMS } from './load.mjs';
import { fill, interleave } from './measure.mjs';
import { checked, figure, median, printTable, quantile } from './report.mjs';
import { startServer } from './servers.mjs';

/** A column for each server that is not Tokenwell: this row's value over that server's. */
function ratios(run, runs, read, label) {
  const others = runs.filter(({ server }) => !server.own);
  return Object.fromEntries(
    others.map((other) => [`${label} ${other.server.name}`, figure(read(run) / read(other), 2, '×')]),
  );
}

function printThroughput(workload, runs) {
  const perSecond = (run) => median(run.rounds, 'perSecond');
  const rows = runs.map((run) => {
    const rates = run.rounds.map((round) => round.perSecond);
    return {
      Server: run.server.name,
      'Calls a second': figure(perSecond(run)),
      Range: `${figure(Math.min(...rates))}–${figure(Math.max(...rates))}`,
      'CPU a call': figure(median(run.rounds, 'cpuUs'), 1, ' µs'),
      ...ratios(run, runs, perSecond, '÷'),
      "Server's core": figure(median(run.rounds, 'serverShare') * 100, 0, '%'),
      "Load's core": figure(median(run.rounds, 'loadShare') * 100, 0, '%'),
      Answers: checked(run.rounds),
    };
  });
  const source = workload.hot ? 'h2load, but own generator over TLS' : 'own generator';
  printTable(
    `Throughput: ${workload.title} (${source}, ${CONNECTIONS} connections × ${STREAMS} streams)`,
    rows,
  );
}

function printLatency(workload, runs, rate) {
  const pooled = (run, field) => Float64Array.from(run.rounds.flatMap((round) => [...round[field]])).sort();
  const sorted = new Map(runs.map((run) => [run, pooled(run, 'latenciesMs')]));
  const at = (share) => (run) => quantile(sorted.get(run), share);
  const rows = runs.map((run) => ({
    Server: run.server.name,
    p50: figure(at(0.5)(run), 2, ' ms'),
    p99: figure(at(0.99)(run), 2, ' ms'),
    'p99.9': figure(at(0.999)(run), 2, ' ms'),
    'CPU a call': figure(median(run.rounds, 'cpuUs'), 0, ' µs'),
    ...ratios(run, runs, at(0.99), 'p99 ÷'),
    'Sent late, p99': figure(quantile(pooled(run, 'lagsMs'), 0.99), 2, ' ms'),
    Answers: checked(run.rounds),
  }));
  printTable(
    `Latency at ${figure(rate)} a second: ${workload.title} (${figure(sorted.get(runs[0]).length)} calls each)`,
    rows,
  );
}

export async function compare(specs, options) {
  const { parts, workloads, cores, keys, rate } = options;
  const servers = [];
  for (const spec of specs) servers.push(await startServer(spec, { cores: cores.server }));
  if (workloads.some(({ hot }) => !hot)) for (const server of servers) await fill(server, [{ user: keys }]);
  for (const workload of workloads) {
    const entrants = servers.map((server) => ({ server, workload }));
    if (parts.includes('throughput'))
      printThroughput(workload, await interleave(entrants, { ...options, rate: undefined }));
    if (!parts.includes('latency')) continue;
    // It warms up again: the generator is cold after h2load, and the first server would pay for that.
    printLatency(workload, await interleave(entrants, { ...options, seconds: options.latencySeconds }), rate);
  }
  await Promise.all(servers.map((server) => server.stop()));
}
