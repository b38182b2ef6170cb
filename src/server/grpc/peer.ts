import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import type { Socket } from 'node:net';
import { type Metadata, ServerInterceptingCall, type ServerInterceptor } from '@grpc/grpc-js';

// grpc-js is given streams, not sockets, so its `getPeer` knows nothing. The address travels as a header.

/** Its name never leaves the process, so no caller can send it. */
export const PEER_HEADER = `peer-${randomUUID()}`;
export const UNIX_PEER = 'unix';
const UNKNOWN_PEER = 'unknown';

/** `host:port`. A socket that has been reset has no address. */
export function tcpPeer({ remoteAddress, remotePort }: Socket): string {
  return remoteAddress ? `${remoteAddress}:${remotePort}` : UNKNOWN_PEER;
}

/** Who made a call. */
export function peerOf(metadata: Metadata): string {
  return metadata.get(PEER_HEADER)[0]?.toString() ?? UNKNOWN_PEER;
}

/** For connections whose headers only grpc-js reads. Its first use slows every promise of the process. */
export const connectionPeer = new AsyncLocalStorage<string>();

/** Gives the calls of such connections their header. */
export const namePeer: ServerInterceptor = (_method, call) => {
  const peer = connectionPeer.getStore();
  return new ServerInterceptingCall(call, {
    start: (listen) =>
      listen({
        onReceiveMetadata(metadata, next) {
          if (peer !== undefined && metadata.get(PEER_HEADER).length === 0) metadata.set(PEER_HEADER, peer);
          next(metadata);
        },
      }),
  });
};
