import type { MethodDefinition } from '@grpc/grpc-js';

export const RLS_SERVICE = 'envoy.service.ratelimit.v3.RateLimitService';

const unchanged = (message: Buffer) => message;

/** Messages pass through as bytes; see the call and verdict codecs. */
export const SHOULD_RATE_LIMIT: MethodDefinition<Buffer, Buffer> = {
  path: `/${RLS_SERVICE}/ShouldRateLimit`,
  requestStream: false,
  responseStream: false,
  requestSerialize: unchanged,
  requestDeserialize: unchanged,
  responseSerialize: unchanged,
  responseDeserialize: unchanged,
};

export const RLQS_SERVICE = 'envoy.service.rate_limit_quota.v3.RateLimitQuotaService';

/** See the RLQS codec. */
export const RLQS_STREAM: MethodDefinition<Buffer, Buffer> = {
  ...SHOULD_RATE_LIMIT,
  path: `/${RLQS_SERVICE}/StreamRateLimitQuotas`,
  requestStream: true,
  responseStream: true,
};
