export { type ErrorCode, TokenwellError } from '../base/errors.js';
export type {
  AcquireOptions,
  Bucket,
  BucketOptions,
  CostOptions,
  Decision,
  Descriptor,
  Descriptors,
  Limiter,
  LimiterEvents,
  LimiterOptions,
  LimiterStats,
  TlsOptions,
} from './api.js';
export { createLimiter } from './create-limiter.js';
export { type LimitFetchOptions, limitFetch } from './limit-fetch.js';
