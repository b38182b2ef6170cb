import type { ResponseSettings } from '../../config/settings.js';
import type { Engine } from '../../engine/engine.js';
import type { Call, Verdict } from '../../model/call.js';
import { decodeCall } from '../../wire/call-codec.js';
import { acknowledge, decodePrefetch, GRANT_HEADER, LEASE_HEADER } from '../../wire/lease-codec.js';
import { encodeVerdict } from '../../wire/verdict-encoder.js';
import { headersFor } from './response-headers.js';
import { metadataFor } from './response-metadata.js';

/** The first value of a request's metadata entry, by its lower-case name. */
export type HeaderLookup = (name: string) => string | undefined;

/** One ShouldRateLimit call, from message to message. Every listener checks the token, then calls the same one. */
export type RlsHandler = (message: Buffer, header: HeaderLookup) => Promise<Buffer>;

function deciderFor(engine: Engine, settings: ResponseSettings): (call: Call) => Promise<Verdict> {
  const { responseHeaders, requestHeaders, retryAfter, metadata } = settings;
  if (!responseHeaders && !requestHeaders && !retryAfter && !metadata) return (call) => engine.decide(call);
  return async (call) => {
    const decided = await engine.decide(call);
    return {
      ...decided,
      ...headersFor(decided, settings, engine.context),
      metadata: metadata ? metadataFor(call, decided) : undefined,
    };
  };
}

/** An option that is off is left out of the chain, and so costs a call nothing. */
export function createRlsHandler(engine: Engine, settings: ResponseSettings = {}): RlsHandler {
  const decide = deciderFor(engine, settings);
  return async (message, header) => {
    const call = decodeCall(message);
    const grant = header(GRANT_HEADER);
    if (grant === undefined) return encodeVerdict(await decide(call));
    return encodeVerdict(
      acknowledge(await engine.prefetch(decodePrefetch(call, grant, header(LEASE_HEADER)))),
    );
  };
}
