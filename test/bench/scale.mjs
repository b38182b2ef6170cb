// Whether a call costs more with ten times the keys, or ten times the rules of each kind.
import { fill, interleave } from './measure.mjs';
import { checked, figure, median, printTable } from './report.mjs';
import { startServer } from './servers.mjs';
import { RULE_KINDS } from './workloads.mjs';

async function costsOf(spec, sizes, options) {
  const entrants = [];
  for (const { users, ...rules } of sizes) {
    // Room for all, so that nothing is evicted.
    const args = spec.needsRedis ? [] : ['--max-keys', String(options.keys * 20)];
    const server = await startServer(spec, { cores: options.cores.server, rules, args });
    const title = `${figure(users)} keys, ${figure(rules.count)} ${rules.kind} rules`;
    const workload = { title, shape: [{ service: rules.count, user: users }] };
    await fill(server, workload.shape);
    entrants.push({ server, workload });
  }
  const runs = await interleave(entrants, { ...options, rate: undefined });
  await Promise.all(entrants.map(({ server }) => server.stop()));
  return runs.map(({ workload, rounds }) => ({
    Size: workload.title,
    'Calls a second': figure(median(rounds, 'perSecond')),
    'CPU a call': figure(median(rounds, 'cpuUs'), 1, ' µs'),
    '÷ the smallest': figure(median(rounds, 'cpuUs') / median(runs[0].rounds, 'cpuUs'), 2, '×'),
    Answers: checked(rounds),
  }));
}

export async function scale(specs, options) {
  const { keys: users, rules: count } = options;
  for (const spec of specs.filter(({ name }) => name === 'memory' || name === 'redis')) {
    const rows = [];
    for (const kind of spec.needsRedis ? ['exact'] : Object.keys(RULE_KINDS)) {
      const base = { users, count, kind };
      const sizes = [
        base,
        { ...base, count: count * 10 },
        ...(kind === 'exact' ? [{ ...base, users: users * 10 }] : []),
      ];
      rows.push(...(await costsOf(spec, sizes, options)));
    }
    printTable(`Scale: ${spec.name}`, rows);
  }
}
