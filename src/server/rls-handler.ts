import type { Engine } from '../engine/engine.js';
import { decodeCall } from '../wire/call-codec.js';
import { acknowledge, decodePrefetch, GRANT_HEADER, LEASE_HEADER } from '../wire/prefetch-codec.js';
import { encodeVerdict } from '../wire/verdict-codec.js';

/** The first value of a request's metadata entry, by its lower-case name. */
export type HeaderLookup = (name: string) => string | undefined;

/** One ShouldRateLimit call, from message to message. Every listener answers through the same one. */
export type RlsHandler = (message: Buffer, header: HeaderLookup) => Promise<Buffer>;

export function createRlsHandler(engine: Engine): RlsHandler {
  return async (message, header) => {
    const call = decodeCall(message);
    const grant = header(GRANT_HEADER);
    if (grant === undefined) return encodeVerdict(await engine.decide(call));
    return encodeVerdict(
      acknowledge(await engine.prefetch(decodePrefetch(call, grant, header(LEASE_HEADER)))),
    );
  };
}
