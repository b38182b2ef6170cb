import { createServer, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { type ErrorCode, TokenwellError } from '../../base/errors.js';
import type { TcpAddress } from '../../config/settings.js';
import type { Logger } from '../../telemetry/log.js';
import { encodeCall } from '../../wire/call-codec.js';
import { callFromJson, verdictToJson } from '../../wire/json-codec.js';
import { decodeVerdict } from '../../wire/verdict-decoder.js';
import { createTokenCheck } from '../bearer-token.js';
import { bind, type Listener } from '../listener.js';
import type { Readiness } from '../readiness.js';
import type { RlsHandler } from '../rls/handler.js';
import { RETRY_AFTER } from '../rls/response-headers.js';

export const MAX_BODY_BYTES = 1024 * 1024;
const REQUEST_TIMEOUT_MS = 10_000;
/** Longer than most clients keep an idle connection, so that none sends on one as it closes. */
const KEEP_ALIVE_MS = 120_000;

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  ABORTED: 400,
  UNAUTHENTICATED: 401,
  PERMISSION_DENIED: 403,
  UNAVAILABLE: 503,
};

export interface HttpListenerOptions {
  readonly address: TcpAddress;
  readonly handler: RlsHandler;
  readonly readiness: Readiness;
  readonly token: string | undefined;
  readonly log: Logger;
}

interface Reply {
  readonly status: number;
  readonly body: string;
  readonly headers?: OutgoingHttpHeaders;
}

/** Undefined once the body passes the cap. The rest is discarded, so that the client can read the refusal. */
function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    request.on('data', (chunk: Buffer) => {
      bytes += chunk.length;
      if (bytes > MAX_BODY_BYTES) resolve(undefined);
      else chunks.push(chunk);
    });
    request.on('end', () => resolve(Buffer.concat(chunks)));
    request.on('error', (cause) =>
      reject(new TokenwellError('ABORTED', 'the body was cut short', { cause })),
    );
  });
}

function jsonRoute({ handler, token }: HttpListenerOptions): (request: IncomingMessage) => Promise<Reply> {
  const checkToken = createTokenCheck(token);
  return async (request) => {
    checkToken(request.headers.authorization);
    // Any page can make a browser post to loopback, and a large refund is as good as a reset.
    if (token === undefined && request.headers.origin !== undefined)
      throw new TokenwellError('PERMISSION_DENIED', 'a request with an Origin header needs a bearer token');
    const body = await readBody(request);
    if (!body) return { status: 413, body: `the body is over ${MAX_BODY_BYTES} bytes\n` };
    const message = encodeCall(callFromJson(body));
    const verdict = decodeVerdict(await handler(message, (name) => request.headersDistinct[name]?.[0]));
    const retry = verdict.responseHeaders?.find(({ key }) => key === RETRY_AFTER);
    return {
      status: verdict.over ? 429 : 200,
      body: verdictToJson(verdict),
      headers: { 'content-type': 'application/json', ...(retry && { [RETRY_AFTER]: retry.value }) },
    };
  };
}

function failureReply(error: unknown, log: Logger): Reply {
  if (error instanceof TokenwellError) {
    const headers = error.code === 'UNAUTHENTICATED' ? { 'www-authenticate': 'Bearer' } : {};
    return { status: STATUS_OF[error.code] ?? 500, body: `${error.message}\n`, headers };
  }
  log.error({ err: error }, 'a call failed unexpectedly');
  return { status: 500, body: 'internal error\n' };
}

/** `/json` and `/healthcheck`. Like envoyproxy/ratelimit, they answer any method. */
export async function listenHttp(options: HttpListenerOptions): Promise<Listener> {
  const { readiness, log } = options;
  const json = jsonRoute(options);
  const route = async (request: IncomingMessage): Promise<Reply> => {
    const [path] = (request.url ?? '').split('?');
    if (path === '/json') return json(request);
    if (path !== '/healthcheck') return { status: 404, body: 'the routes are /json and /healthcheck\n' };
    return readiness.ready
      ? { status: 200, body: 'OK' }
      : { status: 500, body: readiness.reasons.join('\n') };
  };
  const timeouts = {
    requestTimeout: REQUEST_TIMEOUT_MS,
    connectionsCheckingInterval: REQUEST_TIMEOUT_MS / 2,
    keepAliveTimeout: KEEP_ALIVE_MS,
  };
  const server = createServer(timeouts, async (request, response) => {
    const { status, body, headers } = await route(request).catch((error) => failureReply(error, log));
    response.writeHead(status, {
      'content-type': 'text/plain; charset=utf-8',
      'content-length': Buffer.byteLength(body),
      'x-content-type-options': 'nosniff',
      ...(!server.listening && { connection: 'close' }),
      ...headers,
    });
    response.end(body);
  });

  return {
    address: await bind(server, options.address, 'HTTP'),
    async close(graceMs) {
      const deadline = setTimeout(() => server.closeAllConnections(), graceMs);
      await new Promise((resolve) => server.close(resolve));
      clearTimeout(deadline);
    },
  };
}
