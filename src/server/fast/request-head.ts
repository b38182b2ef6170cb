import { status } from '@grpc/grpc-js';
import type { GrpcFailure } from '../../wire/grpc-status.js';
import { SHOULD_RATE_LIMIT } from '../../wire/protos.js';
import { type CallGuard, isOpenMethod } from '../grpc/call-guard.js';
import type { GrpcServer } from '../grpc/grpc-js-server.js';
import { PEER_HEADER } from '../grpc/peer.js';
import type { HeaderLookup } from '../rls/handler.js';
import { encodeFields, type Field, HpackDecoder, sizeOf } from './hpack.js';

export interface HandoverRoute {
  readonly to: 'grpc-js';
  /** The request's headers, as grpc-js is to get them. */
  readonly block: Buffer;
  /** The method needs no token. */
  readonly open: boolean;
  readonly compressed: boolean;
  /** Its request is a stream of messages, which goes over as it comes. A lone message is gathered first. */
  readonly streams: boolean;
}

/** Where a request goes. */
export type Route =
  | { readonly to: 'handler' }
  | HandoverRoute
  | { readonly to: 'refusal'; readonly failure: GrpcFailure }
  /** A sound request that is not gRPC. */
  | { readonly to: 'http' }
  /** A block with no pseudo-header, which cannot start a request. */
  | { readonly to: 'trailers' }
  | { readonly to: 'malformed' };

/** What a header block says. Requests with the same block share one. */
export interface RequestHead {
  readonly route: Route;
  readonly header: HeaderLookup;
  readonly contentLength: number | undefined;
  /** Of the decoded headers. */
  readonly bytes: number;
}

export interface HeadOptions {
  readonly guard: CallGuard;
  readonly methods: GrpcServer['methods'];
  readonly peer: string;
  readonly maxBytes: number;
}

export const HEADERS_TOO_LARGE = { code: status.RESOURCE_EXHAUSTED, details: 'the headers are too large' };
/** Past this, node:http2 ends its whole session, and so the other streams on it. */
const MAX_HANDED_OVER_BYTES = 65_535;

const PSEUDO_HEADERS = new Set([':method', ':scheme', ':path', ':authority']);
const HTTP1_ONLY = new Set(['connection', 'keep-alive', 'proxy-connection', 'transfer-encoding', 'upgrade']);
const NAME = /^[!-9;-@[-~]+$/;
const BAD_VALUE = /[\0\r\n]/;
/** Larger blocks carry something that changes, and are not worth keeping. */
const MAX_REMEMBERED_BYTES = 4096;

const bare = (route: Route): RequestHead => ({
  route,
  header: () => undefined,
  contentLength: undefined,
  bytes: 0,
});

const unknownMethod = (path: string): GrpcFailure => ({
  code: status.UNIMPLEMENTED,
  details: `the server has no method ${path}`,
});

/** The first value of each name, or undefined if a field breaks RFC 9113, section 8.2 or 8.3. */
function firstValues(fields: readonly Field[]): Map<string, string> | undefined {
  const values = new Map<string, string>();
  let pastPseudo = false;
  for (const [name, value] of fields) {
    if (BAD_VALUE.test(value)) return undefined;
    if (PSEUDO_HEADERS.has(name)) {
      if (pastPseudo || values.has(name)) return undefined;
    } else {
      if (!NAME.test(name) || HTTP1_ONLY.has(name) || (name === 'te' && value !== 'trailers'))
        return undefined;
      pastPseudo = true;
    }
    if (!values.has(name)) values.set(name, value);
  }
  return values;
}

function routeOf(
  fields: readonly Field[],
  header: HeaderLookup,
  { guard, methods, peer }: HeadOptions,
): Route {
  if (header(':method') !== 'POST' || !header('content-type')?.startsWith('application/grpc'))
    return { to: 'http' };
  const path = header(':path') ?? '';
  // grpc-js is not left to refuse it: it throws if the stream has been reset by then.
  const method = methods.get(path);
  const failure = method ? guard(path, header) : unknownMethod(path);
  if (failure) return { to: 'refusal', failure };
  const compressed = (header('grpc-encoding') ?? 'identity') !== 'identity';
  if (path === SHOULD_RATE_LIMIT.path && !compressed) return { to: 'handler' };
  // Nor to refuse a content type, as it would if node:http2 dropped one that it finds invalid.
  const others = fields.filter(([name]) => name !== 'content-type');
  const block = encodeFields([...others, ['content-type', 'application/grpc'], [PEER_HEADER, peer]]);
  if (block.length > MAX_HANDED_OVER_BYTES) return { to: 'refusal', failure: HEADERS_TOO_LARGE };
  return { to: 'grpc-js', block, open: isOpenMethod(path), compressed, streams: method?.streams === true };
}

function headOf(fields: readonly Field[], options: HeadOptions): RequestHead {
  const values = firstValues(fields);
  if (!values) return bare({ to: 'malformed' });
  if (!fields[0]?.[0].startsWith(':')) return bare({ to: 'trailers' });
  const header: HeaderLookup = (name) => values.get(name);
  const verb = header(':method');
  const length = header('content-length');
  const complete =
    verb === 'CONNECT' ? values.has(':authority') : verb && header(':path') && header(':scheme');
  if (!complete || (length !== undefined && !/^\d+$/.test(length))) return bare({ to: 'malformed' });
  return {
    route: routeOf(fields, header, options),
    header,
    contentLength: length === undefined ? undefined : Number(length),
    bytes: fields.reduce((sum, field) => sum + sizeOf(field), 0),
  };
}

/** Reads one connection's header blocks. Envoy repeats the same bytes, which then cost one comparison. */
export class HeadReader {
  readonly #decoder = new HpackDecoder();
  readonly #options: HeadOptions;
  #lastBlock: Buffer = Buffer.alloc(0);
  #lastHead: RequestHead | undefined;

  constructor(options: HeadOptions) {
    this.#options = options;
  }

  read(bytes: Buffer, start: number, end: number): RequestHead {
    const last = this.#lastBlock;
    if (this.#lastHead && end - start === last.length) {
      let same = 0;
      while (same < last.length && last[same] === bytes[start + same]) same++;
      if (same === last.length) return this.#lastHead;
    }
    const block = bytes.subarray(start, end);
    const fields = this.#decoder.decode(block, this.#options.maxBytes);
    const head = fields ? headOf(fields, this.#options) : bare({ to: 'refusal', failure: HEADERS_TOO_LARGE });
    const repeats = !this.#decoder.tableChanged && block.length + head.bytes <= MAX_REMEMBERED_BYTES;
    this.#lastHead = repeats ? head : undefined;
    // A copy, so that an idle connection does not hold on to a whole read.
    if (repeats) this.#lastBlock = Buffer.from(block);
    return head;
  }
}
