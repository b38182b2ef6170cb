import type { Http2Session } from 'node:http2';
import { isMap } from 'node:util/types';
import type { Server } from '@grpc/grpc-js';

export const RENEW_STREAM_TABLES_MS = 200;

/**
 * Gives each HTTP/2 session a fresh copy of its map of streams, and returns how many it found.
 *
 * Once such a map reaches V8's old generation, every table that it outgrows is left there too, still
 * pointing at the streams of its day. Finished calls then survive young collections, which take five
 * times as long and bring on full ones of 20 to 70 ms: past Envoy's timeout. A copy is young again.
 *
 * Neither grpc-js nor Node offers a way in, so this reads their private fields. If those change it
 * does nothing, and a test says so.
 */
export function renewStreamTables(server: Server): number {
  const listeners: unknown = Reflect.get(server, 'http2Servers');
  if (!(listeners instanceof Map)) return 0;
  let renewed = 0;
  for (const listener of listeners.values()) {
    const sessions: Iterable<Http2Session> = listener?.sessions ?? [];
    for (const session of sessions) {
      const key = Object.getOwnPropertySymbols(session).find(({ description }) => description === 'state');
      const state: { streams?: unknown } | undefined = key && Reflect.get(session, key);
      if (!state || !isMap(state.streams)) continue;
      state.streams = new Map(state.streams);
      renewed++;
    }
  }
  return renewed;
}
