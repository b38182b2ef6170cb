// Tokenwell's servers side by side under full load, with a new key in every call.
import { setTimeout as sleep } from 'node:timers/promises';
import { answerProblem } from './checks.mjs';
import { residentBytes } from './cpu.mjs';
import { generate } from './load.mjs';
import { checked, figure, printTable, progress } from './report.mjs';
import { startServer } from './servers.mjs';
import { cycle } from './workloads.mjs';

const SAMPLES = 10;
const PROBE = ['--expose-gc', '--import', new URL('heap-probe.mjs', import.meta.url).href];

async function memoryOf({ started, name }) {
  started.stdout = '';
  started.child.stdin.write('\n');
  const [, heap, external] = await started.until(() => /memory (\d+) (\d+)\n/.exec(started.stdout));
  const sizes = [heap, external, residentBytes(started.child.pid)];
  return [name, sizes.map((bytes) => figure(bytes / 2 ** 20, 1)).join(' / ')];
}

async function watchMemory(servers, seconds) {
  const rows = [];
  const startMs = performance.now();
  for (let sample = 1; sample <= SAMPLES; sample++) {
    // In the middle of each span, so that the last one is taken under load too.
    const atSeconds = (seconds * (sample - 0.5)) / SAMPLES;
    await sleep(Math.max(0, startMs + atSeconds * 1000 - performance.now()));
    const cells = [];
    for (const server of servers) cells.push(await memoryOf(server));
    progress(`soak, ${sample} of ${SAMPLES}: ${cells.map((cell) => cell.join(' ')).join(', ')}`);
    rows.push({ After: figure(atSeconds, 0, ' s'), ...Object.fromEntries(cells) });
  }
  return rows;
}

export async function soak(specs, { cores, soakSeconds: seconds }) {
  const servers = [];
  for (const spec of specs.filter(({ own }) => own))
    servers.push(await startServer(spec, { cores: cores.server, nodeArgs: PROBE }));
  if (servers.length === 0) throw new Error("the soak needs one of Tokenwell's servers");
  const [memory, ...results] = await Promise.all([
    watchMemory(servers, seconds),
    ...servers.map((server) => generate(server, cycle([{ session: 10 ** 11 }]), { seconds })),
  ]);
  printTable('Soak: MiB of heap / buffers / resident, after a full collection', memory);
  printTable(
    `Soak: calls in ${seconds} s`,
    results.map((result, index) => ({
      Server: servers[index].name,
      Calls: figure(result.sent),
      Failed: figure(result.failed),
      Answers: checked([{ problem: answerProblem(result) }]),
    })),
  );
  await Promise.all(servers.map((server) => server.stop()));
}
