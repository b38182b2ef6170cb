// What `tokenwell` and `tokenwell/embedded` both export. It loads no transport.
export { type ErrorCode, TokenwellError } from '../base/errors.js';
export type {
  AcquireOptions,
  Bucket,
  BucketOptions,
  CallOptions,
  CostOptions,
  Decision,
  Descriptor,
  Descriptors,
  Limiter,
  LimiterEvents,
  LimiterOptions,
  LimiterStats,
  LimitOptions,
  LimitOverride,
  RunOptions,
  TlsOptions,
} from './api.js';
export { type ClientAddressOptions, clientAddress } from './client-address.js';
export { type LimitFetchOptions, limitFetch } from './limit-fetch.js';
