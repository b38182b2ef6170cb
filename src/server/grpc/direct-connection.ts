import { once } from 'node:events';
import { Duplex } from 'node:stream';
import type { Logger } from '../../telemetry/log.js';
import { FrameWriter } from '../fast/frame-writer.js';
import { MAX_STREAM_ID, NO_ERROR } from '../fast/frames.js';
import { type ClientConnection, destroyAfter, LINGER_MS } from './client-connection.js';
import type { GrpcServer } from './grpc-js-server.js';
import { connectionPeer } from './peer.js';

/**
 * A client that grpc-js serves alone. No byte is parsed here, but the socket stays ours: given the socket
 * itself, node:http2 stops reading it after a malformed frame, and so never sees the peer leave.
 */
export function serveDirectly(socket: Duplex, server: GrpcServer, peer: string): ClientConnection {
  const writer = new FrameWriter((frame) => socket.writable && socket.write(frame));
  let greet = () => {};
  /** A server's first frame must be its SETTINGS. */
  const greeted = new Promise<void>((resolve) => {
    greet = resolve;
  });
  const link = new Duplex({
    read: () => socket.resume(),
    // node:http2 writes whole frames at once, so one of ours can go between any two writes.
    writev(chunks, done) {
      socket.write(Buffer.concat(chunks.map(({ chunk }) => chunk)), () => done());
      greet();
    },
  });
  socket.on('data', (chunk: Buffer) => link.destroyed || link.push(chunk) || socket.pause());
  socket.on('error', () => socket.destroy()).on('close', () => link.destroy());
  link.on('error', () => link.destroy()).on('finish', () => link.destroy());
  link.on('close', () => destroyAfter(socket.resume().end(), LINGER_MS));
  connectionPeer.run(peer, () => server.accept(link));
  return {
    done: once(socket, 'close').catch(() => {}),
    // grpc-js's own GOAWAY names the last stream that it has seen, which refuses those on their way.
    drain: (reason) => void greeted.then(() => writer.goAway(MAX_STREAM_ID, NO_ERROR, reason)),
    destroy: () => socket.destroy(),
  };
}

/**
 * On a connection that is not a socket, Node tells grpc-js of a stream only after the whole read. If that
 * read also reset the stream, grpc-js throws as it refuses an unknown method, where nothing else can catch it.
 */
export function outliveLateRefusals(log: Logger): void {
  process.on('uncaughtException', (error: NodeJS.ErrnoException) => {
    if (error?.code === 'ERR_HTTP2_INVALID_STREAM') return;
    log.fatal({ err: error }, 'the server failed unexpectedly');
    process.exit(1);
  });
}
