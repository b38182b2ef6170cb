import type { Clock, Timer } from '../../base/clock.js';
import { TokenwellError } from '../../base/errors.js';
import type { Cost } from '../../model/cost.js';
import type { JobOptions } from './wait-options.js';

export type Job<Result> = () => Result | PromiseLike<Result>;

/** What a job holds while it runs. Each function resolves once the server knows, or cannot be told. */
export interface Admission {
  release(): Promise<unknown> | undefined;
  settle(actual: Cost): Promise<unknown> | undefined;
}

/** The job is not stopped: nothing can stop a promise. */
async function withTimeout<Result>(job: Job<Result>, timeoutMs: number, clock: Clock): Promise<Result> {
  const deadlineMs = clock.monotonicMs() + timeoutMs;
  let timer: Timer | undefined;
  const timedOut = new Promise<never>((_, reject) => {
    const check = () => {
      const leftMs = deadlineMs - clock.monotonicMs();
      if (leftMs > 0) timer = clock.after(leftMs, check);
      else reject(new TokenwellError('TIMED_OUT', `the function ran for longer than ${timeoutMs} ms`));
    };
    check();
  });
  try {
    return await Promise.race([job(), timedOut]);
  } finally {
    timer?.cancel();
  }
}

/** Ends only once the server has heard, so that a process may exit straight afterwards. */
export async function perform<Result>(
  job: Job<Result>,
  { timeoutMs, actualCost }: JobOptions<Result>,
  admission: Admission,
  clock: Clock,
): Promise<Result> {
  let released: Promise<unknown> | undefined;
  try {
    const isTimed = timeoutMs !== undefined && Number.isFinite(timeoutMs);
    const result = await (isTimed ? withTimeout(job, timeoutMs, clock) : job());
    // The true cost may take long to learn, and that needs no slot.
    released = admission.release();
    const actual = await actualCost?.(result);
    if (actual !== undefined) await admission.settle(actual);
    return result;
  } finally {
    await (released ?? admission.release());
  }
}
