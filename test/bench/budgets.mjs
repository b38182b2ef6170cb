// Budgets for a model API: the openai client in four processes, on two replicas with Redis, beside Bottleneck.
import { readFileSync } from 'node:fs';
import { createLimiter } from 'tokenwell';
import { seededRandom } from '../../dist/sim/arrivals.js';
import { generatedSizes, mostTokensIn } from '../support/model-vendor.mjs';
import { eventually } from '../support/processes.mjs';
import { command, startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';
import { finishWithin, serveModelVendor, startCallers, stopAll } from './budget-fleet.mjs';
import { figure, printTable, progress, quantile } from './report.mjs';

const PEERS = ['Tokenwell', 'Bottleneck'];
/** A vendor's minute, shortened so that the trials take three minutes in all. */
const VENDOR = { requests: 1200, tokens: 750_000, windowMs: 5000 };
/** Shorter again, for the trial that needs more than ten windows. */
const BRIEF_VENDOR = { requests: 1e9, tokens: 1e12, windowMs: 1500 };
const BRIEF_LIMIT = (VENDOR.tokens * BRIEF_VENDOR.windowMs) / VENDOR.windowMs;
/** The recipe of docs/model-apis.md: a burst that holds the largest estimate, and 92% of the limit as the rate. */
const RULE = { callsPerSecond: 220, tokensPerSecond: 138_000, burst: 30_000 };
/** Twice the window, so that the same 4% of burst holds the quarter of a second that refunds need. */
const LONG_VENDOR = { requests: 2400, tokens: 1_500_000, windowMs: 10_000 };
const LONG_RULE = { ...RULE, burst: 60_000 };
/** No refill, so that what was charged can be read afterwards. */
const FIXED_RULE = { callsPerSecond: 220, burst: 1_000_000 };
const FOREVER_MS = 600_000;

const percent = (part) => figure(100 * part, 1, '%');
const sumOf = (calls, field) => calls.reduce((sum, call) => sum + call[field], 0);
const split = (calls, count) =>
  Array.from({ length: count }, (_, index) => ({
    calls: calls.filter((_, place) => place % count === index),
  }));

function readSizes(path) {
  const [header = '', ...rows] = readFileSync(path, 'utf8').trim().split(/\r?\n/);
  const column = header.split(',').indexOf('cost');
  const sizes = rows.map((row) => Number(row.split(',')[column]));
  const bad = sizes.findIndex((size) => !(Number.isInteger(size) && size > 0 && size <= RULE.burst));
  if (column < 0 || sizes.length === 0)
    throw new Error(`${path} needs a column "cost", and a row for each call`);
  if (bad >= 0) throw new Error(`${path}:${bad + 2}: a cost must be a whole number from 1 to ${RULE.burst}`);
  return sizes;
}

/** Each estimate is `factor` times the truth, give or take a quarter. */
function callsOf(sizes, count, factor) {
  const random = seededRandom(2);
  return Array.from({ length: count }, (_, index) => {
    const size = sizes[index % sizes.length];
    const estimate = Math.min(RULE.burst, Math.ceil(size * factor * (0.75 + random() / 2)));
    return { size, estimate, latencyMs: 50 + 150 * random() };
  });
}

async function overestimates({ start, vendor, sizes }) {
  const processes = await start(split(callsOf(sizes, 3000, 2), 4));
  await eventually(() => vendor.accepted.length > 0);
  // From a second in, when the burst is spent.
  const fromMs = vendor.accepted[0].atMs + 1000;
  const toMs = fromMs + 2 * LONG_VENDOR.windowMs;
  await finishWithin(processes, toMs - performance.now());
  return `${vendor.refusals} refused; ${percent(vendor.partUsed(fromMs, toMs))} of the tokens used`;
}

async function underestimates({ start, vendor, sizes }) {
  const calls = callsOf(sizes, 1900, 0.5);
  const done = await finishWithin(await start(split(calls, 4)), 30_000);
  const most = mostTokensIn(vendor.accepted, 10 * BRIEF_VENDOR.windowMs) / (10 * BRIEF_LIMIT);
  return `${percent(most)} of ten windows' limit; ${done} of ${calls.length} finish`;
}

async function urgentCalls({ start, sizes }) {
  const backlog = await start(split(callsOf(sizes, 10_000, 2), 3));
  await eventually(() => backlog.every(({ stdout }) => stdout.includes('queued') && stdout.includes('done')));
  const calls = callsOf(sizes, 200, 2);
  const [urgent] = await start([{ calls, urgent: true, gapMs: 40 }]);
  const done = await finishWithin([urgent], 12_000);
  await stopAll(backlog);
  const waitsMs = Float64Array.from(urgent.stdout.matchAll(/^done (.+)/gm), ([, ms]) => Number(ms)).sort();
  const ms = (share) => figure(quantile(waitsMs, share), 0, ' ms');
  return `wait p50 ${ms(0.5)}, p99 ${ms(0.99)}; ${done} of ${calls.length} finish in 12 s`;
}

async function otherTenant({ start, vendor, sizes }) {
  const calls = callsOf(sizes, 1000, 2);
  const done = await finishWithin(await start(split(calls, 4)), 45_000);
  const { accepted, refusals } = vendor;
  // A fleet that is too slow to reach its half is never refused, so the pace is shown too.
  const used = percent(vendor.partUsed(accepted[0].atMs, accepted.at(-1).atMs));
  const refused = percent(refusals / (refusals + accepted.length));
  return `${done} of ${calls.length} finish; ${refused} refused; ${used} of the tokens used`;
}

async function killedProcess({ start, vendor, sizes, tokensLeft }) {
  const calls = callsOf(sizes, 80, 2);
  const unsettled = calls.splice(0, 20).map((call) => ({ ...call, latencyMs: FOREVER_MS }));
  const [doomed, ...survivors] = await start([{ calls: unsettled }, ...split(calls, 3)]);
  await eventually(() => vendor.accepted.length === 80);
  await doomed.stop('SIGKILL');
  await finishWithin(survivors, 10_000);
  const lost = FIXED_RULE.burst - (await tokensLeft()) - sumOf(calls, 'size');
  return `${figure(lost)} charged beyond the others' use; its estimates were ${figure(sumOf(unsettled, 'estimate'))}`;
}

const TRIALS = [
  { title: 'Estimates are about twice the truth', run: overestimates, limits: LONG_VENDOR, rule: LONG_RULE },
  { title: 'Estimates are half the truth', run: underestimates, limits: BRIEF_VENDOR },
  { title: 'Urgent calls, beside 10,000 queued', run: urgentCalls },
  { title: 'Another tenant uses half', run: otherTenant, limits: { ...VENDOR, othersPart: 0.5 }, retries: 5 },
  { title: 'A process is killed before settling', run: killedProcess, rule: FIXED_RULE },
];

const bucket = (requests_per_unit, burst) => ({
  unit: 'second',
  algorithm: 'token_bucket',
  requests_per_unit,
  burst,
});
const LIMIT_FILE = JSON.stringify({
  domain: 'test',
  descriptors: [
    { key: 'calls', rate_limit: bucket(RULE.callsPerSecond, 50) },
    { key: 'tokens', rate_limit: bucket(RULE.tokensPerSecond, RULE.burst) },
    {
      key: 'tokens',
      value: overestimates.name,
      rate_limit: bucket(LONG_RULE.tokensPerSecond, LONG_RULE.burst),
    },
    {
      key: 'tokens',
      value: killedProcess.name,
      rate_limit: { unit: 'year', requests_per_unit: FIXED_RULE.burst },
    },
  ],
});

/** `sizesFile` is a CSV whose column `cost` has each call's tokens. Without it, sizes come from a seed. */
export async function budgets({ sizesFile }) {
  const sizes = sizesFile ? readSizes(sizesFile) : generatedSizes(10_000, seededRandom(1));
  const redis = await startRedis();
  const args = ['--store', redis.url, '--store-timeout-ms', 2000];
  const servers = await Promise.all([0, 1].map(() => serve({ limits: LIMIT_FILE, args })));
  const replicas = servers.map(({ grpc }) => grpc);
  const limiter = createLimiter({ address: replicas, domain: 'test' });
  const rows = [];
  for (const { title, run, limits = VENDOR, rule = RULE, retries = 0 } of TRIALS) {
    const row = { Trial: title };
    for (const peer of PEERS) {
      const vendor = await serveModelVendor(limits);
      const shared = {
        peer,
        replicas,
        redisPort: redis.port,
        name: run.name,
        rule,
        retries,
        url: vendor.url,
      };
      const tokensLeft = async () =>
        peer === 'Tokenwell'
          ? (await limiter.peek({ tokens: run.name })).remaining
          : Number(await command(redis, 'HGET', `b_${run.name}_settings`, 'reservoir'));
      row[peer] = await run({ start: (jobs) => startCallers(shared, jobs), vendor, sizes, tokensLeft });
      vendor.close();
      progress(`${title}, ${peer}: ${row[peer]}`);
    }
    rows.push(row);
  }
  await Promise.all([limiter.close(), ...servers.map((server) => server.stop())]);
  printTable(`Model budgets, with ${sizesFile ? 'sizes from a trace' : 'generated sizes'}`, rows);
}
