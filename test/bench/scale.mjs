// Whether a call costs more with ten times the keys, or ten times the rules.
import { fill, interleave } from './measure.mjs';
import { checked, figure, median, printTable } from './report.mjs';
import { startServer } from './servers.mjs';

/** On the fast port when it is chosen: the cost of grpc-js would hide any growth. */
export async function scale(specs, options) {
  const { keys, rules, cores } = options;
  const own = specs.filter((spec) => spec.own);
  const fast = own.filter(({ name }) => name.startsWith('fast'));
  const sizes = [
    [keys, rules],
    [keys * 10, rules],
    [keys, rules * 10],
  ];
  for (const spec of fast.length > 0 ? fast : own) {
    const entrants = [];
    for (const [users, services] of sizes) {
      // Room for all, so that nothing is evicted.
      const args = spec.needsRedis ? [] : ['--max-keys', String(keys * 20)];
      const server = await startServer(spec, { cores: cores.server, services, args });
      const workload = {
        title: `${figure(users)} keys, ${figure(services)} rules`,
        shape: [{ service: services, user: users }],
      };
      await fill(server, workload.shape);
      entrants.push({ server, workload });
    }
    const runs = await interleave(entrants, { ...options, rate: undefined });
    const rows = runs.map(({ workload, rounds }) => ({
      Size: workload.title,
      'Calls a second': figure(median(rounds, 'perSecond')),
      'CPU a call': figure(median(rounds, 'cpuUs'), 1, ' µs'),
      '÷ first': figure(median(rounds, 'cpuUs') / median(runs[0].rounds, 'cpuUs'), 2, '×'),
      "Load's core": figure(median(rounds, 'loadShare') * 100, 0, '%'),
      Answers: checked(rounds),
    }));
    printTable(`Scale: ${spec.name}`, rows);
    await Promise.all(entrants.map(({ server }) => server.stop()));
  }
}
