import { status } from '@grpc/grpc-js';
import protobuf from 'protobufjs/minimal.js';
import { DELIMITED, readBytes, readFields, tag, VARINT } from '../../wire/fields.js';
import type { GrpcFailure } from '../../wire/grpc-status.js';
import { SHOULD_RATE_LIMIT } from '../../wire/protos.js';
import { HEALTH_NAMES } from '../grpc-listener.js';
import type { Readiness } from '../readiness.js';
import type { HeaderLookup, RlsHandler } from '../rls-handler.js';

/** A unary method, from message to message. */
export type Method = (message: Buffer, header: HeaderLookup) => Promise<Buffer | GrpcFailure>;
export type Methods = ReadonlyMap<string, Method>;

const SERVING = Buffer.of(tag(1, VARINT), 1);
const NOT_SERVING = Buffer.of(tag(1, VARINT), 2);

function healthCheck(readiness: Readiness): Method {
  return async (message) => {
    const reader = new protobuf.BufferReader(message);
    let service = '';
    try {
      readFields(reader, message.length, (next) => {
        if (next !== tag(1, DELIMITED)) return false;
        service = readBytes(reader);
      });
    } catch {
      return { code: status.INTERNAL, details: 'the request cannot be read' };
    }
    if (!HEALTH_NAMES.includes(service))
      return { code: status.NOT_FOUND, details: 'no service has that name' };
    return readiness.ready ? SERVING : NOT_SERVING;
  };
}

/** What the fast port serves, by path. */
export function createMethods(handler: RlsHandler, readiness: Readiness): Methods {
  return new Map([
    [SHOULD_RATE_LIMIT.path, handler],
    ['/grpc.health.v1.Health/Check', healthCheck(readiness)],
  ]);
}
