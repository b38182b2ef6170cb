import { once } from 'node:events';
import { createServer } from 'node:http';
import { pathToFileURL } from 'node:url';
import { Client, credentials, Metadata, Server, ServerCredentials } from '@grpc/grpc-js';
import { Reader } from 'protobufjs';
import { expect, it, onTestFinished } from 'vitest';
import { encodeCall } from '../../src/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../src/wire/protos.js';
import { limitsOf, perDay } from '../support/monitored.js';
import { tempFile } from '../support/processes.mjs';
import { callOf, descriptor } from '../support/rls-client.js';
import { serve } from '../support/tokenwell.mjs';

const LIMITS = limitsOf({ key: 'user', ...perDay(0) });
const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
const PARENT = '00f067aa0ba902b7';
const same = (bytes) => bytes;

/** Each starts a collector on loopback, and gives its port. */
const COLLECTORS = {
  async http(received) {
    const server = createServer(async (request, response) => {
      received.push(Buffer.concat(await request.toArray()));
      response.end();
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close());
    return server.address().port;
  },
  grpc(received) {
    const server = new Server();
    const keep = ({ request }, respond) => respond(null, Buffer.alloc(0), void received.push(request));
    server.register('/opentelemetry.proto.collector.trace.v1.TraceService/Export', keep, same, same, 'unary');
    onTestFinished(() => server.forceShutdown());
    return new Promise((resolve) =>
      server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (_, port) => resolve(port)),
    );
  },
};

/** The values of one length-delimited field of a protobuf message. */
function fields(message, number) {
  const found = [];
  for (const reader = Reader.create(message); reader.pos < reader.len; ) {
    const tag = reader.uint32();
    if (tag === number * 8 + 2) found.push(reader.bytes());
    else reader.skipType(tag & 7);
  }
  return found;
}

/** The trace and the parent of each span that a collector received. */
function parentsIn(received) {
  const spans = [1, 2, 2].reduce(
    (messages, number) => messages.flatMap((message) => fields(message, number)),
    received,
  );
  return spans.map((span) => [1, 4].map((number) => fields(span, number)[0].toString('hex')));
}

function call(address, headers) {
  const client = new Client(address, credentials.createInsecure());
  const metadata = Metadata.fromHttp2Headers(headers);
  const request = encodeCall(callOf('api', descriptor({ user: 'SECRET' })));
  return new Promise((resolve, reject) =>
    client.makeUnaryRequest(SHOULD_RATE_LIMIT.path, same, same, request, metadata, (error) =>
      error ? reject(error) : resolve(),
    ),
  ).finally(() => client.close());
}

it.each(['http', 'grpc'])(
  "continues the caller's trace over %s, with keys and no values",
  async (protocol) => {
    const received = [];
    const env = {
      TRACING_ENABLED: 'true',
      TRACING_EXPORTER_PROTOCOL: protocol,
      TRACING_SAMPLING_RATE: '0',
      TRACING_SERVICE_NAME: 'limits-under-test',
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${await COLLECTORS[protocol](received)}`,
    };
    env.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT = `${env.OTEL_EXPORTER_OTLP_ENDPOINT}${protocol === 'http' ? '/v1/traces' : ''}`;
    const server = await serve({ limits: LIMITS, env });
    for (const traceparent of [
      `00-${TRACE}-${PARENT}-01`,
      `00-${TRACE}-${PARENT}-00`,
      'nonsense',
      undefined,
    ]) {
      await call(server.grpc, traceparent ? { traceparent } : {});
    }
    await server.stop();

    expect(parentsIn(received)).toEqual([[TRACE, PARENT]]);
    const text = Buffer.concat(received).toString('latin1');
    for (const part of ['limits-under-test', 'RateLimitService/ShouldRateLimit', 'user', 'OVER_LIMIT'])
      expect(text).toContain(part);
    expect(text).not.toContain('SECRET');
  },
);

function callJson(address, headers) {
  const body = JSON.stringify({ domain: 'api', descriptors: [{ entries: [{ key: 'user', value: 'a' }] }] });
  return fetch(`http://${address}/json`, { method: 'POST', headers, body }).then((response) =>
    response.text(),
  );
}

it.each([
  ['the fast path', [], (server, headers) => call(server.grpc, headers)],
  ['grpc-js', ['--no-fast-path'], (server, headers) => call(server.grpc, headers)],
  ['HTTP', [], (server, headers) => callJson(server.http, headers)],
])('joins a B3 trace, and follows its sampling, on %s', async (_, args, send) => {
  const received = [];
  const endpoint = `http://127.0.0.1:${await COLLECTORS.http(received)}/v1/traces`;
  const env = {
    TRACING_ENABLED: 'true',
    TRACING_SAMPLING_RATE: '0',
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: endpoint,
  };
  const server = await serve({ limits: LIMITS, args, env });
  const span = (digit) => String(digit).repeat(16);
  const multi = (digit, rest) => ({ 'x-b3-traceid': TRACE, 'x-b3-spanid': span(digit), ...rest });
  const sampled = [
    { b3: `${TRACE}-${span(1)}-1` },
    { b3: `${TRACE}-${span(2)}-d-${PARENT}` },
    multi(3, { 'x-b3-sampled': '1', 'x-b3-parentspanid': PARENT }),
    multi(4, { 'x-b3-flags': '1' }),
    multi(5, { 'x-b3-sampled': 'true', b3: 'nonsense' }),
    { b3: `${TRACE}-${span(6)}-1`, traceparent: `00-${TRACE}-${PARENT}-01` },
    { b3: `${PARENT}-${span(7)}-1` },
  ];
  const unsampled = [
    { b3: `${TRACE}-${PARENT}-0` },
    { b3: '0' },
    multi(8, { 'x-b3-sampled': '0' }),
    multi('x', { 'x-b3-sampled': '1' }),
  ];
  for (const headers of [...unsampled, ...sampled]) await send(server, headers);
  await server.stop();
  expect(parentsIn(received)).toEqual([
    ...[1, 2, 3, 4, 5, 6].map((digit) => [TRACE, span(digit)]),
    [PARENT.padStart(32, '0'), span(7)],
  ]);
});

it('loads no tracing SDK while it is off', async () => {
  const hooks = tempFile(
    'hooks.mjs',
    `import { writeSync } from 'node:fs';
     export function resolve(name, context, next) { writeSync(2, 'loads ' + name + '\\n'); return next(name, context); }`,
  );
  const register = tempFile(
    'register.mjs',
    `import { register } from 'node:module'; register('${pathToFileURL(hooks)}');`,
  );
  const server = await serve({
    limits: LIMITS,
    env: { NODE_OPTIONS: `--import ${pathToFileURL(register)}` },
  });
  await call(server.grpc, { traceparent: `00-${TRACE}-${PARENT}-01` });
  await server.stop();
  expect(server.stderr).toMatch(/loads .*log\.js/);
  expect(server.stderr).not.toMatch(/loads (@opentelemetry|.*tracing\.js)/);
});
