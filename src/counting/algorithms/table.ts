import type { Algorithm } from '../../model/limit.js';
import type { AlgorithmEntry } from './algorithm.js';
import { fixedWindow } from './fixed-window.js';
import { slidingWindow } from './sliding-window.js';
import { tokenBucket } from './token-bucket.js';

export const ALGORITHM_TABLE: Readonly<Record<Algorithm, AlgorithmEntry>> = {
  fixed_window: fixedWindow,
  sliding_window: slidingWindow,
  token_bucket: tokenBucket,
};

/** One that only a later server knows is taken for a sliding window, which promises the least. */
export function algorithmOf({ algorithm }: { readonly algorithm: Algorithm }): AlgorithmEntry {
  return ALGORITHM_TABLE[algorithm] ?? slidingWindow;
}
