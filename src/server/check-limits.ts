import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { TokenwellError } from '../core/errors.js';
import type { BuildOptions } from '../rules/build-rule-set.js';
import type { LoadOptions } from '../rules/load-rules.js';
import type { Snapshot } from '../rules/snapshot.js';
import type { Resource } from './xds/ads-codec.js';

export type CheckJob =
  | { readonly path: string; readonly options: LoadOptions }
  | { readonly resources: readonly Resource[]; readonly options: BuildOptions };

export interface CheckedLimits {
  readonly snapshot: Snapshot;
  readonly warnings: readonly string[];
}

export type CheckOutcome = CheckedLimits | { readonly refusal: string };

/** Nearly all that a parser makes survives, so a larger young generation would only add to the peak. */
const YOUNG_GENERATION_MB = 3;

/**
 * Reads and checks limits on a thread of its own, which takes its memory with it when it ends. The YAML
 * parser cannot be interrupted, and needs seconds for a large file. Rejects with `INVALID_CONFIG`.
 */
export async function checkLimits(job: CheckJob): Promise<CheckedLimits> {
  const thread = new Worker(new URL('./check-limits-thread.js', import.meta.url), {
    workerData: job,
    resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
  });
  try {
    const [outcome] = (await once(thread, 'message')) as [CheckOutcome];
    if ('refusal' in outcome) throw new TokenwellError('INVALID_CONFIG', outcome.refusal);
    return outcome;
  } finally {
    await thread.terminate();
  }
}
