import type { HeaderLookup } from '../rls-handler.js';
import { type Field, HpackDecoder } from './hpack.js';
import type { Method, Methods } from './methods.js';

/** What a header block says. Requests with the same block share one. */
export interface RequestHead {
  /** `trailers` has no pseudo-header; `http` is a sound request that is not gRPC. */
  readonly kind: 'grpc' | 'http' | 'trailers' | 'malformed' | 'oversized';
  readonly method: Method | undefined;
  readonly header: HeaderLookup;
  readonly contentLength: number | undefined;
}

const PSEUDO_HEADERS = new Set([':method', ':scheme', ':path', ':authority']);
const HTTP1_ONLY = new Set(['connection', 'keep-alive', 'proxy-connection', 'transfer-encoding', 'upgrade']);
const NAME = /^[!-9;-@[-~]+$/;
const BAD_VALUE = /[\0\r\n]/;
/** Larger blocks carry something that changes, and are not worth keeping. */
const MAX_REMEMBERED_BYTES = 1024;

const bare = (kind: RequestHead['kind']): RequestHead => ({
  kind,
  method: undefined,
  header: () => undefined,
  contentLength: undefined,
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

function headOf(fields: readonly Field[], methods: Methods): RequestHead {
  const values = firstValues(fields);
  if (!values) return bare('malformed');
  if (!fields[0]?.[0].startsWith(':')) return bare('trailers');
  const verb = values.get(':method');
  const path = values.get(':path');
  const length = values.get('content-length');
  const complete = verb === 'CONNECT' ? values.has(':authority') : verb && path && values.get(':scheme');
  if (!complete || (length !== undefined && !/^\d+$/.test(length))) return bare('malformed');
  return {
    kind: verb === 'POST' && values.get('content-type')?.startsWith('application/grpc') ? 'grpc' : 'http',
    method: methods.get(path ?? ''),
    header: (name) => values.get(name),
    contentLength: length === undefined ? undefined : Number(length),
  };
}

/** Reads one connection's header blocks. Envoy repeats the same bytes, which then cost one comparison. */
export class HeadReader {
  readonly #decoder = new HpackDecoder();
  readonly #methods: Methods;
  readonly #maxBytes: number;
  #lastBlock: Buffer = Buffer.alloc(0);
  #lastHead: RequestHead | undefined;

  constructor(methods: Methods, maxBytes: number) {
    this.#methods = methods;
    this.#maxBytes = maxBytes;
  }

  read(bytes: Buffer, start: number, end: number): RequestHead {
    const last = this.#lastBlock;
    if (this.#lastHead && end - start === last.length) {
      let same = 0;
      while (same < last.length && last[same] === bytes[start + same]) same++;
      if (same === last.length) return this.#lastHead;
    }
    // A copy, so that an idle connection does not hold on to a whole read.
    const block = Buffer.from(bytes.subarray(start, end));
    const fields = this.#decoder.decode(block, this.#maxBytes);
    const head = fields ? headOf(fields, this.#methods) : bare('oversized');
    this.#lastBlock = block;
    this.#lastHead = this.#decoder.tableChanged || block.length > MAX_REMEMBERED_BYTES ? undefined : head;
    return head;
  }
}
