// The most memory that a server takes under full load, while it is scraped and reloaded.
import { answerProblem } from './checks.mjs';
import { fetchPage, reloader } from './chores.mjs';
import { childrenOwnBytes, peakResidentBytes } from './cpu.mjs';
import { generate } from './load.mjs';
import { checked, figure, printTable, progress } from './report.mjs';
import { startServer } from './servers.mjs';
import { cycle } from './workloads.mjs';

const SPELL_SECONDS = 5;
const SPELLS = 3;

export async function footprint(specs, { cores, keys, rules: count }) {
  const rows = [];
  for (const spec of specs.filter(({ own, dropIn }) => own || dropIn)) {
    progress(`${spec.name}: peak memory`);
    const server = await startServer(spec, { cores: cores.server, rules: { count } });
    const nextBody = cycle([{ service: count, user: keys }]);
    const results = [];
    const peakAfter = async (chore) => {
      for (let spell = 0; spell < SPELLS; spell++)
        results.push(
          (await Promise.all([generate(server, nextBody, { seconds: SPELL_SECONDS }), chore()]))[0],
        );
      return figure(peakResidentBytes(server.started.child.pid) / 2 ** 20, 0, ' MiB');
    };
    const scraped = await peakAfter(() => fetchPage(server.metricsUrl));
    let helperBytes = 0;
    const watch = setInterval(() => {
      helperBytes = Math.max(helperBytes, childrenOwnBytes(server.started.child.pid));
    }, 20);
    const reloaded = await peakAfter(reloader(server, { count }, SPELLS));
    clearInterval(watch);
    rows.push({
      Server: server.name,
      'Full load, scraped': scraped,
      'And reloaded': reloaded,
      'Child processes, during a reload': figure(helperBytes / 2 ** 20, 0, ' MiB'),
      Answers: checked(results.map((result) => ({ problem: answerProblem(result) }))),
    });
    await server.stop();
  }
  printTable(`Peak resident memory with ${figure(count)} rules and ${figure(keys)} keys`, rows);
}
