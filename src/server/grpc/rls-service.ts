import type { Logger } from '../../telemetry/log.js';
import { RLS_SERVICE, SHOULD_RATE_LIMIT } from '../../wire/protos.js';
import type { RlsHandler } from '../rls/handler.js';
import { type GrpcService, headersOf, unary } from './service.js';

export function rlsService(handler: RlsHandler, log: Logger): GrpcService {
  return {
    name: RLS_SERVICE,
    proto: 'envoy/service/ratelimit/v3/rls.proto',
    definition: { ShouldRateLimit: SHOULD_RATE_LIMIT },
    handlers: {
      ShouldRateLimit: unary<Buffer, Buffer>(log, (call) => handler(call.request, headersOf(call.metadata))),
    },
  };
}
