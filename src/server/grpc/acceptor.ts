import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createServer, type Server, type Socket } from 'node:net';
import { createSecureContext, createServer as createTlsServer } from 'node:tls';
import { type Clock, repeat } from '../../base/clock.js';
import { messageOf, TokenwellError } from '../../base/errors.js';
import type { TlsSettings } from '../../config/settings.js';
import type { OnIncident } from '../../telemetry/incidents.js';
import type { Logger } from '../../telemetry/log.js';
import { holdsName, trustIntermediates } from './client-certificates.js';

const RELOAD_INTERVAL_MS = 1000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** TCP's keep-alive finds a peer whose host has gone without a word. */
const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 15_000 };

export interface AcceptorOptions {
  readonly tls: TlsSettings | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  readonly onIncident: OnIncident;
}

async function readPem<Parsed>(path: string, what: string, parse: (pem: string) => Parsed) {
  try {
    const pem = await readFile(path, 'utf8');
    return { pem, parsed: parse(pem) };
  } catch (error) {
    throw new TokenwellError('INVALID_CONFIG', `cannot use ${path} as ${what}: ${messageOf(error)}`);
  }
}

/** Each file is parsed, because Node takes an empty authority to mean the public ones. */
async function readContext(tls: TlsSettings): Promise<{ cert: string; key: string; ca: string | undefined }> {
  const certificate = (pem: string) => new X509Certificate(pem);
  const cert = await readPem(tls.cert, 'the TLS certificate', certificate);
  const key = await readPem(tls.key, 'the TLS key', (pem) => {
    if (!cert.parsed.checkPrivateKey(createPrivateKey(pem))) throw new Error(`it does not match ${tls.cert}`);
    createSecureContext({ cert: cert.pem, key: pem });
  });
  const authorities = (pem: string) => certificate(pem) && trustIntermediates(pem);
  const ca = tls.clientCa ? await readPem(tls.clientCa, "the clients' authority", authorities) : undefined;
  return { cert: cert.pem, key: key.pem, ca: ca?.parsed };
}

/**
 * A server, not yet bound, that hands over each connection ready for HTTP/2. With TLS, only clients
 * that passed its checks get that far, and changed certificate files apply to new connections.
 */
export async function createAcceptor(
  { tls, clock, log, onIncident }: AcceptorOptions,
  accept: (socket: Socket) => void,
): Promise<Server> {
  if (!tls) return createServer(SOCKET_OPTIONS, accept);
  const context = await readContext(tls);
  const server = createTlsServer({
    ...context,
    ALPNProtocols: ['h2'],
    requestCert: context.ca !== undefined,
    rejectUnauthorized: true,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    ...SOCKET_OPTIONS,
  });
  server.on('tlsClientError', (error: NodeJS.ErrnoException, socket) => {
    // For a certificate that is not trusted, the error says only that the socket closed.
    const cause = String(socket.authorizationError ?? error.code);
    // A TCP health check connects and leaves without a word.
    const isProbe = cause === 'ECONNRESET' && !socket.servername;
    if (!isProbe) onIncident('tls_handshake_failed', { cause, peer: socket.remoteAddress });
    socket.destroy();
  });
  server.on('secureConnection', (socket) => {
    socket.on('error', () => socket.destroy());
    if (!tls.clientSan || holdsName(socket.getPeerX509Certificate(), tls.clientSan)) return accept(socket);
    onIncident('tls_handshake_failed', {
      cause: `the certificate does not name ${tls.clientSan}`,
      peer: socket.remoteAddress,
    });
    socket.destroy();
  });

  // Polled, because change events are lost when Kubernetes swaps a Secret's symlink.
  let lastSeen = JSON.stringify(context);
  const reload = async () => {
    const next = await readContext(tls).catch(messageOf);
    const previous = lastSeen;
    lastSeen = JSON.stringify(next);
    if (lastSeen === previous) return;
    if (typeof next === 'string') return log.error(`the last good certificates stay: ${next}`);
    server.setSecureContext(next);
    log.info('certificates reloaded');
  };
  const timer = repeat(clock, RELOAD_INTERVAL_MS, reload);
  return server.once('close', () => timer.cancel());
}
