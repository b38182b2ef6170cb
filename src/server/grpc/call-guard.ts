import { type GrpcFailure, toGrpcFailure } from '../../wire/grpc-status.js';
import { createTokenCheck } from '../bearer-token.js';
import type { HeaderLookup } from '../rls/handler.js';

/** Judges a gRPC call by its headers, before any message is read. Returns why it is refused, if it is. */
export type CallGuard = (path: string, header: HeaderLookup) => GrpcFailure | undefined;

/** Probes and tools call these with no token. Every other method needs it. */
export function isOpenMethod(path: string): boolean {
  return /^\/grpc\.(health|reflection)\./.test(path);
}

export function createCallGuard(token: string | undefined): CallGuard {
  const checkToken = createTokenCheck(token);
  return (path, header) => {
    try {
      if (!isOpenMethod(path)) checkToken(header('authorization'));
      return undefined;
    } catch (error) {
      return toGrpcFailure(error);
    }
  };
}
