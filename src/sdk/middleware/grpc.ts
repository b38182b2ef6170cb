import { Metadata, ServerInterceptingCall, type ServerInterceptor, status } from '@grpc/grpc-js';
import { messageOf } from '../../base/errors.js';
import type { Limiter } from '../api.js';
import { createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';

export interface GrpcRequest {
  /** Such as `/shop.Cart/Add`. */
  readonly path: string;
  readonly metadata: Metadata;
  /** `host:port`. */
  readonly peer: string;
}

export type RateLimitOptions = GuardOptions<GrpcRequest>;

/** A grpc-js server interceptor. A refused call ends with RESOURCE_EXHAUSTED; a stream counts once. */
export function rateLimit(limiter: Limiter, options: RateLimitOptions): ServerInterceptor {
  const guard = createGuard(limiter, options);
  return ({ path }, call) => {
    const limits = new Metadata();
    return new ServerInterceptingCall(call, {
      start: (begin) =>
        begin({
          onReceiveMetadata(metadata, next) {
            guard({ path, metadata, peer: call.getPeer() }).then(
              ({ allowed, headers }) => {
                for (const [name, value] of headers) limits.set(name, value);
                if (allowed) next(metadata);
                else
                  call.sendStatus({
                    code: status.RESOURCE_EXHAUSTED,
                    details: TOO_MANY_REQUESTS,
                    metadata: limits,
                  });
              },
              (error) =>
                call.sendStatus({
                  code: status.INTERNAL,
                  details: `rate limiting failed: ${messageOf(error)}`,
                }),
            );
          },
        }),
      sendMetadata(metadata, next) {
        metadata.merge(limits);
        next(metadata);
      },
    });
  };
}
