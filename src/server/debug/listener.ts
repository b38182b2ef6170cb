import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type ErrorCode, messageOf, TokenwellError } from '../../base/errors.js';
import type { Chunks } from '../../base/lines.js';
import type { Logger } from '../../telemetry/log.js';
import { hostAndPort, type Listener } from '../listener.js';
import { type Audience, createGuard } from './guard.js';

const MAX_BODY_BYTES = 64 * 1024;
const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;
export const PLAIN_TEXT = 'text/plain; charset=utf-8';

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  UNAUTHENTICATED: 401,
  PERMISSION_DENIED: 403,
  UNAVAILABLE: 503,
};

export interface Route {
  readonly audience: Audience;
  readonly method: 'GET' | 'POST';
  readonly type: string;
  answer(body: string): string | Promise<string | Chunks>;
}

export interface RoutesListenerOptions {
  /** What the port is for, in messages. */
  readonly purpose: string;
  readonly host: string;
  readonly port: number;
  /** By path. */
  readonly routes: ReadonlyMap<string, Route>;
  readonly token: string | undefined;
  readonly log: Logger;
}

/** Undefined when the body is too large. */
async function readBody(request: IncomingMessage): Promise<string | undefined> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    bytes += chunk.length;
    if (bytes > MAX_BODY_BYTES) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

function refuse(response: ServerResponse, status: number, reason: string, headers = {}): void {
  response.writeHead(status, { ...HEADERS, 'content-type': PLAIN_TEXT, ...headers }).end(`${reason}\n`);
}

export async function listenRoutes({
  purpose,
  host,
  port,
  routes,
  token,
  log,
}: RoutesListenerOptions): Promise<Listener> {
  const guard = createGuard(token);

  async function respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [path = ''] = (request.url ?? '').split('?');
    const route = routes.get(path);
    if (!route) return refuse(response, 404, 'there is no such route');
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    if (method !== route.method) return refuse(response, 405, `use ${route.method}`, { allow: route.method });
    guard(request, route.audience);
    const body = await readBody(request);
    if (body === undefined)
      return refuse(response, 413, `a body may have ${MAX_BODY_BYTES} bytes`, { connection: 'close' });
    const answer = await route.answer(body);
    response.writeHead(200, { ...HEADERS, 'content-type': route.type });
    if (typeof answer === 'string') return void response.end(answer);
    for (const chunk of answer) response.write(chunk);
    response.end();
  }

  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    respond(request, response).catch((error) => {
      const status = error instanceof TokenwellError ? STATUS_OF[error.code] : undefined;
      if (status)
        return refuse(
          response,
          status,
          error.message,
          status === 401 ? { 'www-authenticate': 'Bearer' } : {},
        );
      if (!request.errored) log.error({ err: error }, `a request for ${purpose} failed unexpectedly`);
      refuse(response, 500, 'internal error');
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(port, host), 'listening').catch((cause) => {
    const message = `cannot listen for ${purpose} on ${hostAndPort(host, port)}: ${messageOf(cause)}`;
    throw new TokenwellError('INVALID_CONFIG', message, { cause });
  });

  return {
    address: hostAndPort(host, (server.address() as AddressInfo).port),
    async close() {
      // Nothing here changes anything, so an open page or a scrape is no reason to put off the exit.
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      await closed;
    },
  };
}
