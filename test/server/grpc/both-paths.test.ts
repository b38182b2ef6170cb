import { once } from 'node:events';
import { Client, compressionAlgorithms, credentials, Metadata, status } from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test } from 'vitest';
import { TokenwellError } from '../../../src/base/errors.js';
import { MAX_MESSAGE_BYTES } from '../../../src/model/call.js';
import * as h2 from '../../../src/server/fast/frames.js';
import { HEALTH_NAMES } from '../../../src/server/grpc/grpc-js-server.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { decodeVerdict } from '../../../src/wire/verdict-decoder.js';
import { BIDI, echo, engineHandler, held, open } from '../../support/listeners.js';
import { eventually } from '../../support/processes.mjs';
import { call, frame, headers, headersTo, rawClient, widen } from '../../support/raw-client.js';
import { startRelay } from '../../support/relay.mjs';
import { callOf, descriptor } from '../../support/rls-client.js';

const same = (bytes) => bytes;
const request = (fields, extra) => encodeCall(callOf('demo', descriptor(fields, extra)));
const ADA = request({ user: 'ada' });

function clientOf({ address }, options = {}) {
  const client = new Client(address, credentials.createInsecure(), {
    'grpc.max_receive_message_length': -1,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_retries': 0,
    ...options,
  });
  onTestFinished(() => client.close());
  const send = (message, headers = {}, path = SHOULD_RATE_LIMIT.path) => {
    const metadata = new Metadata();
    for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
    const sent = {};
    const answer = new Promise((resolve, reject) => {
      sent.call = client.makeUnaryRequest(path, same, same, message, metadata, (error, reply) =>
        error ? reject(error) : resolve(reply),
      );
    });
    return Object.assign(answer, { cancel: () => sent.call.cancel() });
  };
  return {
    client,
    send,
    ask: (message, headers) => send(message, headers).then(decodeVerdict),
    health: async (name) =>
      (
        await send(Buffer.from([10, name.length, ...Buffer.from(name)]), {}, '/grpc.health.v1.Health/Check')
      )[1],
  };
}

describe.each(['grpc', 'fast'])('the %s path', (kind) => {
  test('allows up to the limit, then denies', async () => {
    const { ask } = clientOf(await open(kind));
    for (const remaining of [2, 1, 0])
      expect(await ask(ADA)).toMatchObject({ over: false, statuses: [{ remaining }] });
    expect(await ask(ADA)).toMatchObject({
      over: true,
      statuses: [{ limit: { requests: 3 }, resetMs: 86_400_000 }],
    });
  });

  test('admits exactly the limit among more calls at once than a connection has streams', async () => {
    const { ask } = clientOf(await open(kind));
    await ask(ADA);
    const verdicts = await Promise.all(Array.from({ length: 1200 }, () => ask(request({ crowd: 'x' }))));
    expect(verdicts.filter(({ over }) => !over)).toHaveLength(500);
  });

  test('carries the prefetch extension, and only for the calls that ask', async () => {
    const { ask } = clientOf(await open(kind));
    const lease = JSON.stringify({ client: 'one', keys: [{}], padding: 'x'.repeat(40_000) });
    const granted = await ask(request({ user: 'ada' }, { cost: 10 }), {
      'ratelimit-grant': 'partial',
      'ratelimit-lease': lease,
    });
    expect(granted.statuses[0].quota.tokens).toBe(3);
    expect(await ask(request({ user: 'bob' }, { cost: 10 }))).toMatchObject({
      over: true,
      metadata: undefined,
    });
  });

  test('wants the bearer token on every call, but not for health', async () => {
    const { ask, health } = clientOf(await open(kind, { token: 'sesame' }));
    for (let repeat = 0; repeat < 3; repeat++) {
      expect((await ask(ADA, { authorization: 'Bearer sesame' })).over).toBe(false);
      await expect(ask(ADA, { authorization: 'Bearer sesamo' })).rejects.toMatchObject({
        code: status.UNAUTHENTICATED,
      });
      await expect(ask(ADA)).rejects.toMatchObject({
        code: status.UNAUTHENTICATED,
        details: 'a bearer token is required',
      });
    }
    expect(await health('')).toBe(1);
  });

  test('reports health under each name as readiness changes', async () => {
    const listener = await open(kind);
    const { health } = clientOf(listener);
    expect(await Promise.all(HEALTH_NAMES.map(health))).toEqual([1, 1, 1]);
    listener.readiness.set('shutting down', true);
    expect(await Promise.all(HEALTH_NAMES.map(health))).toEqual([2, 2, 2]);
    await expect(health('other')).rejects.toMatchObject({ code: status.NOT_FOUND });
  });

  test('answers an unknown method with UNIMPLEMENTED, even while its request stays open', async () => {
    const { client, send, ask } = clientOf(await open(kind));
    await expect(send(ADA, {}, '/other.Service/Method')).rejects.toMatchObject({
      code: status.UNIMPLEMENTED,
    });
    const stream = client.makeBidiStreamRequest('/other.Service/Stream', same, same);
    stream.write(ADA);
    expect(await new Promise((resolve) => stream.on('error', resolve))).toMatchObject({
      code: status.UNIMPLEMENTED,
    });
    expect((await ask(ADA)).over).toBe(false);
  });

  test('passes on the cause of a failure, but only logs that of a bug', async () => {
    const cause = `Redis is 100% away: ünï\r\n${'long '.repeat(60)}.`;
    const handler = async (message) => {
      throw message.length === 0 ? new TokenwellError('UNAVAILABLE', cause) : new Error('secret');
    };
    const listener = await open(kind, { handler });
    const { send } = clientOf(listener);
    await expect(send(Buffer.alloc(0))).rejects.toMatchObject({ code: status.UNAVAILABLE, details: cause });
    await expect(send(ADA)).rejects.toMatchObject({ code: status.INTERNAL, details: 'internal error' });
    expect(listener.errors).toEqual([expect.stringContaining('secret')]);
  });

  test('refuses a message that is not a request', async () => {
    await expect(clientOf(await open(kind)).send(Buffer.of(10, 99))).rejects.toMatchObject({
      code: status.INVALID_ARGUMENT,
    });
  });

  test('carries messages of every awkward size both ways, up to the largest', async () => {
    const { send } = clientOf(await open(kind, { handler: echo }));
    const sizes = [0, 1, 16_379, 16_380, 64_506, 64_507, 65_530, 65_531, 1_000_000, MAX_MESSAGE_BYTES];
    const messages = sizes.map((size) => Buffer.alloc(size, `${size} `));
    const intact = await Promise.all(messages.map(async (message) => message.equals(await send(message))));
    expect(intact).toEqual(sizes.map(() => true));
    await expect(send(Buffer.alloc(MAX_MESSAGE_BYTES + 1))).rejects.toMatchObject({
      code: status.RESOURCE_EXHAUSTED,
    });
    expect(await send(ADA)).toEqual(ADA);
  });

  test('finishes the charge of a cancelled call', async () => {
    const gate = held(engineHandler());
    const { send, ask, health } = clientOf(await open(kind, gate));
    const answer = send(ADA);
    await eventually(() => gate.started);
    answer.cancel();
    await expect(answer).rejects.toMatchObject({ code: status.CANCELLED });
    await health('');
    gate.release();
    expect((await ask(ADA)).statuses[0].remaining).toBe(1);
  });

  test('finishes the calls in flight before it closes', async () => {
    const gate = held();
    const listener = await open(kind, gate);
    const { send } = clientOf(listener);
    const answers = Array.from({ length: 50 }, () => send(ADA));
    await eventually(() => gate.started === 50);
    const closed = listener.close(600_000);
    setTimeout(gate.release, 100);
    expect(await Promise.all(answers)).toEqual(Array(50).fill(ADA));
    await closed;
    await expect(clientOf(listener).send(ADA)).rejects.toMatchObject({ code: status.UNAVAILABLE });
  });

  test('gives up on a call that outlasts the grace', async () => {
    const gate = held();
    const listener = await open(kind, gate);
    const outcome = clientOf(listener)
      .send(ADA)
      .catch((error) => error);
    await eventually(() => gate.started);
    await listener.close(50);
    expect(gate.finished).toBe(0);
    expect(await outcome).toMatchObject({ code: status.UNAVAILABLE });
  });

  test('takes compressed calls on the connection that carries the others', async () => {
    const listener = await open(kind);
    const { ask } = clientOf(listener, { 'grpc.default_compression_algorithm': compressionAlgorithms.gzip });
    const verdicts = await Promise.all(
      [ADA, ADA, ADA, ADA, request({ user: 'x'.repeat(1e6) })].map((one) => ask(one)),
    );
    expect(verdicts.filter(({ over }) => over)).toHaveLength(1);
  });

  test('carries a stream of every awkward size both ways, with large metadata', async () => {
    const long = 'x'.repeat(40_000);
    const onStream = (stream) => {
      stream.sendMetadata(stream.metadata);
      stream.on('data', (message) => stream.write(message)).on('end', () => stream.end(stream.metadata));
    };
    const metadata = new Metadata();
    metadata.set('long', long);
    const stream = clientOf(await open(kind, { onStream })).client.makeBidiStreamRequest(
      BIDI,
      same,
      same,
      metadata,
    );
    const [headers, end] = [once(stream, 'metadata'), once(stream, 'status')];
    const messages = [0, 1, 16_379, 65_531, 3_000_000, 2].map((size) => Buffer.alloc(size, `${size} `));
    for (const message of messages) stream.write(message);
    const echoed = await stream.end().toArray();
    expect(echoed.map((message, index) => message.equals(messages[index]))).toEqual(messages.map(() => true));
    expect([(await headers)[0].get('long'), (await end)[0].metadata.get('long')]).toEqual([[long], [long]]);
  });

  test("carries a stream's cancellation and its deadline", async () => {
    const served = [];
    const onStream = (stream) =>
      served.push({ deadline: stream.getDeadline(), cancelled: once(stream, 'cancelled') });
    const { client } = clientOf(await open(kind, { onStream }));
    const deadline = Date.now() + 3_600_000;
    const stream = client.makeBidiStreamRequest(BIDI, same, same, { deadline }).on('error', () => {});
    await eventually(() => served[0]);
    expect(Math.abs(served[0].deadline - deadline)).toBeLessThan(60_000);
    stream.cancel();
    await served[0].cancelled;
  });

  test('holds back a client until its stream is read', async () => {
    const served = [];
    const { client, ask } = clientOf(await open(kind, { onStream: (stream) => served.push(stream) }));
    const stream = client.makeBidiStreamRequest(BIDI, same, same).on('error', () => {});
    let taken = 0;
    for (let count = 0; count < 300; count++) stream.write(Buffer.alloc(50_000), () => taken++);
    for (let trip = 0; trip < 200; trip++) await ask(ADA);
    expect(taken).toBeLessThan(60);
    let received = 0;
    served[0].on('data', () => received++);
    await eventually(() => received === 300);
  });

  test('holds back a service until its client has room', async () => {
    let taken = 0;
    const onStream = (stream) => {
      for (let count = 0; count < 100; count++) stream.write(Buffer.alloc(50_000), () => taken++);
      stream.end();
    };
    const client = await rawClient(await open(kind, { onStream }));
    client.send(headersTo(BIDI, 1));
    for (let trip = 0; trip < 5; trip++) await client.sync();
    expect([client.body(1).length, taken < 5]).toEqual([h2.INITIAL_WINDOW, true]);
    client.send(widen(0, 2 ** 30), widen(1, 2 ** 30));
    expect((await client.answer(1)).status).toBe(0);
    expect(client.body(1)).toHaveLength(100 * 50_005);
  });

  test('loses no call to the age of its connection', async () => {
    const onStream = (stream) =>
      stream.on('data', (message) => stream.write(message)).on('end', () => stream.end());
    const listener = await open(kind, { handler: echo, onStream, maxConnectionAgeMs: 50 });
    // nghttp2 itself refuses a stream that it had not yet sent when GOAWAY came, and grpc-js sends that again.
    const { client, send } = clientOf(await startRelay(listener.port, { delayMs: 2 }), {
      'grpc.enable_retries': 1,
    });
    const lasting = client.makeBidiStreamRequest(BIDI, same, same);
    const streamed = async () => (await client.makeBidiStreamRequest(BIDI, same, same).end(ADA).toArray())[0];
    const callers = [() => send(ADA), streamed].flatMap((call) => [call, call, call]);
    await Promise.all(
      callers.map(async (call) => {
        for (let count = 0; count < 60; count++) expect(await call()).toEqual(ADA);
      }),
    );
    expect(await lasting.end(ADA).toArray()).toEqual([ADA]);
  });

  test('keeps no connection whose peer has gone, whatever it sent last', async () => {
    const listener = await open(kind, { handler: echo, onStream() {} });
    const damage = [
      frame(h2.PING, 0, 0, Buffer.of(1)),
      frame(h2.DATA, 0, 0),
      frame(h2.SETTINGS, 0, 1),
      Buffer.of(0, 0),
    ];
    for (const last of damage) {
      for (const leave of ['end', 'destroy', 'resetAndDestroy']) {
        const client = await rawClient(listener);
        client.send(call(1), headersTo(BIDI, 3));
        await client.answer(1);
        client.socket.write(last, () => client.socket[leave]());
      }
    }
    await eventually(() => listener.counts().connections === 0);
    expect([listener.counts().heldBytes, listener.errors]).toEqual([0, []]);
  });

  test('refuses a wrong token before the message has come', async () => {
    const client = await rawClient(await open(kind, { token: 'sesame', onStream() {} }));
    client.send(headers(1), headersTo(BIDI, 3));
    for (const id of [1, 3]) expect((await client.answer(id)).status).toBe(status.UNAUTHENTICATED);
  });
});
