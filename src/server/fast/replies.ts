import type { GrpcFailure } from '../../wire/grpc-status.js';
import { encodeFields, encodeString, NO_TABLE } from './hpack.js';

/** A response, with its header blocks encoded. */
export interface Reply {
  readonly headers: Buffer;
  readonly body?: Buffer | undefined;
  readonly trailers?: Buffer | undefined;
}

/** A message starts with a compression flag and its length. */
export const PREFIX_BYTES = 5;
/** Escaped, this much still fits one frame. */
const MAX_DETAILS_LENGTH = 1024;

// Blocks use no dynamic table, so they are the same on every connection.
const STATUS_200 = 0x88;
const NAMED_STATUS = [0x08];
const NAMED_CONTENT_TYPE = [0x0f, 0x10];

export const OK_HEADERS = Buffer.of(
  NO_TABLE,
  STATUS_200,
  ...NAMED_CONTENT_TYPE,
  ...encodeString('application/grpc'),
);
export const OK_TRAILERS = encodeFields([['grpc-status', '0']]);

export function messageReply(message: Buffer): Reply {
  const prefix = Buffer.alloc(PREFIX_BYTES);
  prefix.writeUInt32BE(message.length, 1);
  return { headers: OK_HEADERS, body: Buffer.concat([prefix, message]), trailers: OK_TRAILERS };
}

export function failureReply({ code, details }: GrpcFailure): Reply {
  const trailers = encodeFields([
    ['grpc-status', String(code)],
    ['grpc-message', encodeURI(details.slice(0, MAX_DETAILS_LENGTH).toWellFormed())],
  ]);
  return { headers: Buffer.concat([OK_HEADERS, trailers]) };
}

/** gRPC asks for 415, so that a plain HTTP client does not take a failure's 200 for success. */
export function notGrpcReply(verb: string | undefined): Reply {
  return {
    headers: Buffer.of(
      NO_TABLE,
      ...NAMED_STATUS,
      ...encodeString('415'),
      ...NAMED_CONTENT_TYPE,
      ...encodeString('text/plain'),
    ),
    body: verb === 'HEAD' ? undefined : Buffer.from('this port speaks only gRPC\n'),
  };
}
