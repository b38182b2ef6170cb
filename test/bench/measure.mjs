import { awayFromEdge } from '../support/processes.mjs';
import { answerProblem, counterProblem, freshValue } from './checks.mjs';
import { cpuSeconds, loadCpuSeconds } from './cpu.mjs';
import { generate, h2load } from './load.mjs';
import { progress } from './report.mjs';
import { bodyOf, cycle, WINDOW_MS, withValue } from './workloads.mjs';

/** Among many keys, one call in this many goes to a new key whose counter is then checked. */
const WITNESS_EVERY = 1000;

/** One checked spell of load: as much as the server takes, or `rate` calls a second. */
async function measure({ server, workload, nextBody }, { seconds, rate }) {
  await awayFromEdge(WINDOW_MS, seconds * 1000 + 5000);
  const witness = withValue(workload.shape, freshValue());
  const witnessBody = bodyOf(witness);
  const every = workload.hot ? 1 : WITNESS_EVERY;
  let turn = 0;
  const before = { server: cpuSeconds(server.pids), load: loadCpuSeconds() };
  const result = await (workload.hot && !rate && !server.tls
    ? h2load(server.address, witnessBody, { seconds })
    : generate(server, () => (turn++ % every === 0 ? witnessBody : nextBody()), { seconds, rate }));
  const loadShare = (loadCpuSeconds() - before.load) / result.elapsedSeconds;
  const serverSeconds = server.pids.length > 0 ? cpuSeconds(server.pids) - before.server : Number.NaN;
  const counted = { least: Math.ceil(result.ok / every), most: Math.ceil(result.sent / every) };
  return {
    ...result,
    perSecond: result.ok / result.elapsedSeconds,
    cpuUs: (serverSeconds * 1e6) / result.ok,
    serverShare: serverSeconds / result.elapsedSeconds,
    loadShare,
    problem: answerProblem(result) ?? (await counterProblem(server, witness, counted)),
  };
}

/** Touches every key once, so that a slow server is not the only one still creating them when timed. */
export async function fill(server, shape) {
  const calls = Math.max(...shape.flatMap(Object.values));
  progress(`${server.name}: creating ${calls} keys`);
  const problem = answerProblem(await generate(server, cycle(shape), { calls }));
  if (problem) throw new Error(`${server.name}, while creating keys: ${problem}`);
}

/**
 * Measures each `{ server, workload }` in turn, round after round, so that a change in the machine falls
 * on all alike. Returns each one's rounds.
 */
export async function interleave(entrants, { rounds, seconds, warmUpSeconds, rate }) {
  const runs = entrants.map((entrant) => ({
    ...entrant,
    nextBody: cycle(entrant.workload.shape),
    rounds: [],
  }));
  for (let round = warmUpSeconds > 0 ? 0 : 1; round <= rounds; round++) {
    for (const run of runs) {
      const result = await measure(run, { seconds: round === 0 ? warmUpSeconds : seconds, rate });
      const which = round === 0 ? 'warm-up' : `round ${round} of ${rounds}`;
      progress(
        `${run.workload.title}, ${which}: ${run.server.name} ${Math.round(result.perSecond)}/s ${result.problem ?? ''}`,
      );
      if (round > 0) run.rounds.push(result);
    }
  }
  return runs;
}
