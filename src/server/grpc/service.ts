import type {
  handleUnaryCall,
  Metadata,
  ServerUnaryCall,
  ServiceDefinition,
  UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { TokenwellError } from '../../base/errors.js';
import type { Logger } from '../../telemetry/log.js';
import { type GrpcFailure, toGrpcFailure } from '../../wire/grpc-status.js';
import type { HeaderLookup } from '../rls/handler.js';

/** One service on the gRPC port. */
export interface GrpcService {
  readonly name: string;
  /** Its file under `proto/`, for reflection. */
  readonly proto: string;
  readonly definition: ServiceDefinition;
  readonly handlers: UntypedServiceImplementation;
  /** Ends the calls that would otherwise stay open through a shutdown. */
  drain?(): void;
}

export function headersOf(metadata: Metadata): HeaderLookup {
  return (name) => metadata.get(name)[0]?.toString();
}

/** What to tell the caller. An error that we did not raise ourselves is a bug, and is logged. */
export function failureOf(error: unknown, log: Logger): GrpcFailure {
  if (!(error instanceof TokenwellError)) log.error({ err: error }, 'a call failed unexpectedly');
  return toGrpcFailure(error);
}

export function unary<Request, Response>(
  log: Logger,
  answer: (call: ServerUnaryCall<Request, Response>) => Promise<Response>,
): handleUnaryCall<Request, Response> {
  return async (call, respond) => {
    try {
      respond(null, await answer(call));
    } catch (error) {
      respond(failureOf(error, log));
    }
  };
}
