// The body of the thread that check-limits.ts starts.
import { parentPort, workerData } from 'node:worker_threads';
import { hasCode } from '../core/errors.js';
import { buildRuleSet } from '../rules/build-rule-set.js';
import { formatProblem } from '../rules/problem.js';
import { takeSnapshot } from '../rules/snapshot.js';
import type { CheckJob, CheckOutcome } from './check-limits.js';

async function read(job: CheckJob) {
  if ('path' in job) return (await import('../rules/load-rules.js')).loadRules(job.path, job.options);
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

parentPort?.postMessage(await check(workerData));
