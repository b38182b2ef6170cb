import type { Logger } from '../../telemetry/log.js';
import type { CallGuard } from '../grpc/call-guard.js';
import type { GrpcServer } from '../grpc/grpc-js-server.js';
import type { RlsHandler } from '../rls/handler.js';
import { type Caps, DEFAULT_LIMITS, type FastLimits, noCapsReached } from './limits.js';
import { MemoryBudget } from './memory-budget.js';

export interface FastPathParts {
  /** Answers ShouldRateLimit. */
  readonly handler: RlsHandler;
  readonly guard: CallGuard;
  /** Answers everything else. */
  readonly grpcServer: GrpcServer;
  readonly log: Logger;
}

/** What the connections of one process share. */
export interface FastPath extends FastPathParts, Caps {
  readonly budget: MemoryBudget;
}

export function createFastPath(parts: FastPathParts, limits: Partial<FastLimits> = {}): FastPath {
  const caps = { limits: { ...DEFAULT_LIMITS, ...limits }, reached: noCapsReached() };
  return { ...parts, ...caps, budget: new MemoryBudget(caps) };
}
