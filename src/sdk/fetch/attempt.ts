import { hasCode, messageOf } from '../../base/errors.js';
import type { AcquireOptions, ActualCost, Bucket } from '../api.js';
import { Warnings } from '../warnings.js';
import { discard, followBody } from './follow-body.js';

export interface AttemptParts {
  readonly gate: Pick<Bucket, 'run'>;
  readonly holdsBody: boolean;
  readonly actualCost: ((response: Response) => ActualCost | PromiseLike<ActualCost>) | undefined;
}

/** One request's response, and whether it goes to the caller or is sent again. */
export interface Answer {
  readonly response: Response;
  readonly isFinal: boolean;
}

const warnings = new Warnings('TOKENWELL_ACTUAL_COST');

/** By then the caller has its response, so there is nobody to reject. */
function warnOfEstimate(error: unknown): void {
  const wasCancelled = error instanceof Error && error.name === 'AbortError';
  if (!wasCancelled) warnings.give(`actualCost failed, so a call keeps its estimate: ${messageOf(error)}`);
}

/** Sends one request through `run`. It resolves at the headers, while the slot and the cost may follow the body. */
export function attempt(
  send: () => Promise<Answer>,
  wait: AcquireOptions,
  { gate, holdsBody, actualCost }: AttemptParts,
): Promise<Answer> {
  return new Promise((resolve, reject) => {
    let actual: Promise<ActualCost> | undefined;
    let isAnswered = false;
    const job = async () => {
      const answer = await send();
      const measure = answer.response.ok ? actualCost : undefined;
      if (!answer.isFinal || !(holdsBody || measure)) return answer;
      const { response, copy, ended } = followBody(answer.response);
      actual = (async () => measure?.(copy))().finally(() => discard(copy));
      // `run` looks at it only after the body has ended.
      actual.catch(() => {});
      isAnswered = true;
      resolve({ response, isFinal: true });
      if (holdsBody) await ended;
      return answer;
    };
    gate.run(job, { ...wait, actualCost: actualCost && (() => actual) }).then(resolve, (error) => {
      if (isAnswered) warnOfEstimate(error);
      // As `fetch` itself does.
      else reject(hasCode(error, 'ABORTED') ? error.cause : error);
    });
  });
}
