import type { GrpcFailure } from '../../wire/grpc-status.js';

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

// Blocks use no dynamic table, so they are the same on every connection. Each response says so
// first, which answers any HEADER_TABLE_SIZE that the peer may have set.
const NO_TABLE = 0x20;
const STATUS_200 = 0x88;
const NAMED_STATUS = [0x08];
const NAMED_CONTENT_TYPE = [0x0f, 0x10];

function text(ascii: string): number[] {
  const length = [Math.min(ascii.length, 127)];
  for (let rest = ascii.length - 127; rest >= 0; rest = rest < 128 ? -1 : rest >>> 7)
    length.push(rest < 128 ? rest : (rest & 127) | 128);
  return [...length, ...Buffer.from(ascii, 'latin1')];
}

const field = (name: string, value: string) => [0, ...text(name), ...text(value)];

export const OK_HEADERS = Buffer.of(NO_TABLE, STATUS_200, ...NAMED_CONTENT_TYPE, ...text('application/grpc'));
export const OK_TRAILERS = Buffer.from(field('grpc-status', '0'));

export function messageReply(message: Buffer): Reply {
  const prefix = Buffer.alloc(PREFIX_BYTES);
  prefix.writeUInt32BE(message.length, 1);
  return { headers: OK_HEADERS, body: Buffer.concat([prefix, message]), trailers: OK_TRAILERS };
}

export function failureReply({ code, details }: GrpcFailure): Reply {
  return {
    headers: Buffer.from([
      ...OK_HEADERS,
      ...field('grpc-accept-encoding', 'identity'),
      ...field('grpc-status', String(code)),
      ...field('grpc-message', encodeURI(details.slice(0, MAX_DETAILS_LENGTH).toWellFormed())),
    ]),
  };
}

/** gRPC asks for 415, so that a plain HTTP client does not take a failure's 200 for success. */
export function notGrpcReply(verb: string | undefined): Reply {
  return {
    headers: Buffer.of(
      NO_TABLE,
      ...NAMED_STATUS,
      ...text('415'),
      ...NAMED_CONTENT_TYPE,
      ...text('text/plain'),
    ),
    body: verb === 'HEAD' ? undefined : Buffer.from('this port speaks only gRPC\n'),
  };
}
