import { fork } from 'node:child_process';
import { TokenwellError } from '../base/errors.js';
import type { BuildOptions } from './build-rule-set.js';
import type { SkippedFile } from './files/find-limit-files.js';
import type { FileContent } from './files/limit-files.js';
import type { Snapshot } from './snapshot.js';
import type { Resource } from './xds/ads-codec.js';

export type CheckJob = { readonly options: BuildOptions } & (
  | { readonly files: readonly (FileContent | SkippedFile)[] }
  | { readonly resources: readonly Resource[] }
);

export interface CheckedLimits {
  readonly snapshot: Snapshot;
  readonly warnings: readonly string[];
}

export type CheckOutcome = CheckedLimits | { readonly refusal: string };

/** Nearly all that a parser makes survives, so a large young generation only adds to the peak. */
const NODE_FLAGS = ['--max-semi-space-size=2', '--single-threaded'];

/**
 * Parses and checks limits in a short-lived process. The YAML parser cannot be interrupted, and needs seconds
 * and many megabytes for a large file. A thread would keep some of those, and undo the heap settings.
 * It fails with `UNAVAILABLE` when there is no verdict, and the limits may be sound.
 */
export function checkLimits(job: CheckJob): Promise<CheckedLimits> {
  return new Promise((resolve, reject) => {
    let outcome: CheckOutcome | undefined;
    const refuse = (reason: string) => reject(new TokenwellError('INVALID_CONFIG', reason));
    const fail = (reason: string) => reject(new TokenwellError('UNAVAILABLE', reason));
    const checker = fork(new URL('./limits-checker.js', import.meta.url), {
      execArgv: NODE_FLAGS,
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    const kill = () => checker.kill();
    process.once('exit', kill);
    checker.on('error', (error) => fail(`the limits could not be checked: ${error.message}`));
    checker.on('message', (message) => {
      outcome = message as CheckOutcome;
    });
    checker.on('close', (code, signal) => {
      process.off('exit', kill);
      if (!outcome)
        fail(`the process that checks the limits ended with ${signal ?? code}; was it out of memory?`);
      else if ('refusal' in outcome) refuse(outcome.refusal);
      else resolve(outcome);
    });
    checker.send?.(job);
  });
}
