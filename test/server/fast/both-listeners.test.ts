import { Client, compressionAlgorithms, credentials, Metadata, status } from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MAX_MESSAGE_BYTES } from '../../../src/core/call.js';
import { TokenwellError } from '../../../src/core/errors.js';
import { HEALTH_NAMES } from '../../../src/server/grpc-listener.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { decodeVerdict } from '../../../src/wire/verdict-decoder.js';
import { eventually } from '../../support/processes.mjs';
import { callOf, descriptor } from '../../support/rls-client.js';
import { echo, engineHandler, held, open } from './listeners.js';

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

describe.each(['grpc', 'fast'])('the %s listener', (kind) => {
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
    // grpc-js leaves the socket to the end of the process.
    if (kind === 'fast') expect(await outcome).toMatchObject({ code: status.UNAVAILABLE });
  });
});

test('the fast listener tells a client that compresses to stop', async () => {
  const { send } = clientOf(await open('fast'), {
    'grpc.default_compression_algorithm': compressionAlgorithms.gzip,
  });
  const error = await send(ADA).catch(same);
  expect(error).toMatchObject({ code: status.UNIMPLEMENTED, details: expect.stringContaining('compressed') });
  expect(error.metadata.get('grpc-accept-encoding')).toEqual(['identity']);
});
