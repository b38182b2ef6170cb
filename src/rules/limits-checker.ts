// The program that check-limits.ts runs: one job in, one outcome out.
import { getPriority, setPriority } from 'node:os';
import { hasCode } from '../base/errors.js';
import { buildRuleSet } from './build-rule-set.js';
import type { CheckJob, CheckOutcome } from './check-limits.js';
import { formatProblem } from './problem.js';
import { takeSnapshot } from './snapshot.js';

/** On a shared core, calls go first. With much more, a server under full load would take minutes to reload. */
const NICENESS = 5;
const MAX_NICENESS = 19;

async function read(job: CheckJob) {
  if ('files' in job) return (await import('./files/load-rules.js')).parseLimitFiles(job.files, job.options);
  const specs = job.resources.map((await import('./xds/read-config.js')).readConfig);
  return { ...buildRuleSet(specs, job.options), specs };
}

async function check(job: CheckJob): Promise<CheckOutcome> {
  try {
    const { specs, warnings } = await read(job);
    return { snapshot: takeSnapshot(specs), warnings: warnings.map(formatProblem) };
  } catch (error) {
    if (hasCode(error, 'INVALID_CONFIG')) return { refusal: error.message };
    throw error;
  }
}

try {
  setPriority(Math.min(MAX_NICENESS, getPriority() + NICENESS));
} catch {
  // A sandbox may forbid it, and the check is as good without.
}
// With nothing left to listen for, it exits once the outcome is sent.
process.once('message', async (job) => process.send?.(await check(job as CheckJob), () => {}));
