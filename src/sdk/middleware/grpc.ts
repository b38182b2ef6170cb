import { Metadata, ServerInterceptingCall, type ServerInterceptor, status } from '@grpc/grpc-js';
import { messageOf } from '../../base/errors.js';
import type { Decision, Limiter } from '../api.js';
import { createGuard, type GuardOptions, type Ruling, TOO_MANY_REQUESTS } from './guard.js';
import { type Limited, writeHeaders } from './headers.js';

export interface GrpcRequest {
  /** Such as `/shop.Cart/Add`. */
  readonly path: string;
  readonly metadata: Metadata;
  /** `host:port`. */
  readonly peer: string;
  /** The peer without its port, which cannot always be told from the end of an IPv6 address. */
  readonly ip: string;
}

/** The status that a call ends with. `onDenied` may change it. */
export interface GrpcResponse {
  code: status;
  details: string;
  metadata: Metadata;
}

export type RateLimitOptions = GuardOptions<GrpcRequest, GrpcResponse>;

/** For a handler: the tightest decision of the limiters that its call has passed. */
export function decisionOf(call: { readonly metadata: Metadata }): Decision | undefined {
  return (call.metadata as Limited).rateLimit;
}

function withLimits(received: Metadata | undefined, sent: Metadata): Metadata {
  if (received)
    writeHeaders(received, {
      set: (name, value) => sent.set(name, value),
      delete: (name) => sent.remove(name),
    });
  return sent;
}

/** A grpc-js server interceptor. A refused call ends with RESOURCE_EXHAUSTED; a stream counts once. */
export function rateLimit(limiter: Limiter, options: RateLimitOptions): ServerInterceptor {
  const guard = createGuard(limiter, options);
  return ({ path }, call) => {
    // The one object of a call that every interceptor and the handler see.
    let received: Metadata | undefined;
    let answered: Ruling<GrpcResponse>['answered'];
    const admits = async (metadata: Metadata) => {
      const peer = call.getPeer();
      const request = { path, metadata, peer, ip: peer.replace(/:\d+$/, '') };
      const ruling = await guard(request, metadata);
      received = metadata;
      answered = ruling.answered;
      if (!ruling.denial) return true;
      const limits = withLimits(metadata, new Metadata());
      const response = { code: status.RESOURCE_EXHAUSTED, details: TOO_MANY_REQUESTS, metadata: limits };
      await options.onDenied?.(request, response, ruling.denial);
      call.sendStatus(response);
      return false;
    };
    return new ServerInterceptingCall(call, {
      start: (begin) =>
        begin({
          onReceiveMetadata(metadata, next) {
            admits(metadata).then(
              (admitted) => admitted && next(metadata),
              (error) =>
                call.sendStatus({
                  code: status.INTERNAL,
                  details: `rate limiting failed: ${messageOf(error)}`,
                }),
            );
          },
        }),
      sendMetadata: (metadata, next) => next(withLimits(received, metadata)),
      sendStatus(sent, next) {
        answered?.({ ...sent, metadata: sent.metadata ?? new Metadata() });
        answered = undefined;
        next(sent);
      },
    });
  };
}
