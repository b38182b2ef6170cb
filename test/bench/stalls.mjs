// The slowest call while a server with many rules is reloaded, pushed to or scraped, beside a quiet spell's.
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../support/processes.mjs';
import { answerProblem } from './checks.mjs';
import { fetchPage, readStatusPage, reloader, xdsConfigs } from './chores.mjs';
import { pin } from './cpu.mjs';
import { generate } from './load.mjs';
import { fill } from './measure.mjs';
import { checked, figure, median, printTable, progress } from './report.mjs';
import { startServer } from './servers.mjs';
import { cycle } from './workloads.mjs';

const RATE = 1000;
/** Long enough for a change to be noticed, read and applied. */
const CHANGE_SECONDS = 11;
const LOOK_SECONDS = 2;

const loadsOf = async ({ metricsUrl }) =>
  Number(
    /^ratelimit_service_config_load_success\S* (\d+)/m.exec(await (await fetch(metricsUrl)).text())?.[1],
  );

/** Each spell does its chore once, just after it starts. */
async function spells(server, shape, chores, rounds) {
  const nextBody = cycle(shape);
  await fill(server, shape);
  await generate(server, nextBody, { rate: RATE, seconds: 3 });
  const results = chores.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, { title, seconds, act, reloads = 0 }] of chores.entries()) {
      const loadsBefore = await loadsOf(server);
      const [result] = await Promise.all([
        generate(server, nextBody, { rate: RATE, seconds }),
        sleep(200).then(act),
      ]);
      const slowestMs = result.latenciesMs.reduce((a, b) => Math.max(a, b));
      // Another server may export its counters late.
      const missed = server.own && (await loadsOf(server)) - loadsBefore !== reloads;
      results[index].push({
        slowestMs,
        problem: answerProblem(result) ?? (missed ? 'not done in its spell' : undefined),
      });
      progress(`${server.name}, ${title}: ${slowestMs.toFixed(1)} ms`);
    }
  }
  return chores.map(({ title }, index) => ({
    Server: server.name,
    During: title,
    'Slowest call, median': figure(median(results[index], 'slowestMs'), 1, ' ms'),
    Worst: figure(Math.max(...results[index].map(({ slowestMs }) => slowestMs)), 1, ' ms'),
    Answers: checked(results[index]),
  }));
}

const QUIET = { title: 'a quiet spell', seconds: CHANGE_SECONDS, act() {} };

async function withFiles(spec, rules, shape, { cores, rounds }) {
  const server = await startServer(spec, { cores: cores.server, rules });
  const look = (title, act) => ({ title, seconds: LOOK_SECONDS, act });
  const chores = [
    QUIET,
    { title: 'a reload', seconds: CHANGE_SECONDS, act: reloader(server, rules, rounds), reloads: 1 },
    look('a scrape', () => fetchPage(server.metricsUrl)),
    ...(server.own
      ? [
          look('the status page and /stats', () =>
            readStatusPage(server).then(() => fetchPage(server.metricsUrl.replace('metrics', 'stats'))),
          ),
        ]
      : []),
  ];
  return spells(server, shape, chores, rounds).finally(server.stop);
}

async function withXds(spec, rules, shape, { cores, rounds }) {
  const xds = await (await import('../support/xds.mjs')).startXds();
  // It needs a core that there is not, so it gets what the others leave.
  execFileSync('chrt', ['--all-tasks', '--idle', '--pid', '0', String(xds.child.pid)]);
  pin(xds.child.pid, cores.server);
  const editions = Array.from({ length: rounds + 1 }, (_, edition) =>
    JSON.stringify(xdsConfigs({ ...rules, edition })),
  );
  let [version, edition] = [0, 0];
  const push = async (change) => {
    edition += change;
    const named = String(++version);
    xds.child.stdin.write(`{"version":"${named}","configs":${editions[edition]}}\n`);
    await eventually(() => version === 1 || xds.received().some((request) => request.version === named));
  };
  await push(0);
  const server = await startServer(spec, { cores: cores.server, xds });
  const chores = [
    { title: 'an unchanged xDS push', seconds: LOOK_SECONDS, act: () => push(0) },
    { title: 'a changed xDS push', seconds: CHANGE_SECONDS, act: () => push(1), reloads: 1 },
  ];
  return spells(server, shape, chores, rounds).finally(() => Promise.all([server.stop(), xds.stop()]));
}

export async function stalls(specs, options) {
  const rules = { count: options.rules * 10 };
  const shape = [{ service: rules.count, user: 1 }];
  const rows = [];
  for (const spec of specs.filter(({ dropIn, overTls }) => dropIn && !overTls))
    rows.push(
      ...(await withFiles(spec, rules, shape, options)),
      ...(await withXds(spec, rules, shape, options)),
    );
  if (rows.length === 0) throw new Error('the stalls need the drop-in server, or a drop-in peer');
  printTable(`Stalls with ${figure(rules.count)} rules, at ${figure(RATE)} calls a second`, rows);
}
