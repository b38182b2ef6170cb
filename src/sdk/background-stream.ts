import { type ClientHttp2Session, connect as connectHttp2 } from 'node:http2';
import { connect as connectTcp, isIP, type NetConnectOpts } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { MethodDefinition } from '@grpc/grpc-js';
import { MAX_MESSAGE_BYTES } from '../model/call.js';
import type { ConnectionOptions } from './connection.js';

const PREFIX_BYTES = 5;
/** A stream that only listens has no other way to notice a server that is frozen or gone. */
const PING_INTERVAL_MS = 10_000;
const CONNECT_TIMEOUT_MS = 2000;

export interface StreamTarget extends Pick<ConnectionOptions, 'tls' | 'token'> {
  /** As the user gave it, and where grpc-js found that to be: `ip:port`, or a socket's path. */
  readonly address: string;
  readonly peer: string;
}

export interface StreamListener<Response> {
  onMessage(message: Response): void;
  /** Called once, however it ends. */
  onEnd(): void;
}

function endpointOf({ address, peer }: StreamTarget): NetConnectOpts {
  if (address.startsWith('unix:')) return { path: address.replace(/^unix:(\/\/)?/, '') };
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(peer) ?? [];
  return { host, port: Number(port) };
}

function openSession(target: StreamTarget): ClientHttp2Session {
  const { ca, cert, key, serverName } = typeof target.tls === 'object' ? target.tls : {};
  const pem = (text: typeof ca) => (text === undefined ? undefined : Buffer.from(text));
  const named = target.address.startsWith('unix:')
    ? 'localhost'
    : target.address.replace(/^.*\/|^(dns|ipv[46]):|,.*$/g, '');
  const url = new URL(`${target.tls ? 'https' : 'http'}://${serverName ?? named}`);
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const plain = connectTcp({ ...endpointOf(target), noDelay: true }).unref();
  // An attempt to connect holds the process, whatever `unref` says.
  plain.setTimeout(CONNECT_TIMEOUT_MS, () => plain.connecting && plain.destroy());
  const identity = {
    host,
    servername: isIP(host) ? undefined : host,
    ca: pem(ca),
    cert: pem(cert),
    key: pem(key),
    // As for calls: the authority may be an intermediate, with no root beside it.
    allowPartialTrustChain: ca !== undefined,
  };
  const socket = target.tls ? connectTls({ socket: plain, ALPNProtocols: ['h2'], ...identity }) : plain;
  const session = connectHttp2(url, { createConnection: () => socket });
  session.unref();
  return session;
}

/** Cuts bytes into gRPC's messages. It throws on one that is too large. */
function messageReader(onMessage: (bytes: Buffer) => void): (chunk: Buffer) => void {
  let unread: Buffer = Buffer.alloc(0);
  return (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= PREFIX_BYTES) {
      const end = PREFIX_BYTES + unread.readUInt32BE(1);
      if (end > MAX_MESSAGE_BYTES) throw new RangeError('the message is too large');
      if (unread.length < end) return;
      onMessage(unread.subarray(PREFIX_BYTES, end));
      unread = unread.subarray(end);
    }
  };
}

/**
 * A server's stream, on a connection of its own that keeps no process alive. grpc-js cannot do that: it
 * holds the process for as long as any call is open. Returns the function that closes it.
 */
export function streamInBackground<Request, Response>(
  target: StreamTarget,
  { method, request }: { method: MethodDefinition<Request, Response>; request: Request },
  listener: StreamListener<Response>,
): () => void {
  const session = openSession(target);
  const close = () => session.destroy();
  let answered = true;
  const pings = setInterval(() => {
    if (!answered || session.destroyed) return close();
    answered = false;
    session.ping((error) => {
      answered = !error;
    });
  }, PING_INTERVAL_MS).unref();
  session.on('error', close).on('goaway', close);

  const stream = session.request({
    ':method': 'POST',
    ':path': method.path,
    'content-type': 'application/grpc',
    te: 'trailers',
    ...(target.token && { authorization: `Bearer ${target.token}` }),
  });
  const read = messageReader((bytes) => listener.onMessage(method.responseDeserialize(bytes)));
  stream.on('data', (chunk: Buffer) => {
    try {
      read(chunk);
    } catch {
      close();
    }
  });
  stream.on('error', close).on('close', () => {
    clearInterval(pings);
    close();
    listener.onEnd();
  });
  const message = method.requestSerialize(request);
  const prefix = Buffer.alloc(PREFIX_BYTES);
  prefix.writeUInt32BE(message.length, 1);
  stream.end(Buffer.concat([prefix, message]));
  return close;
}
