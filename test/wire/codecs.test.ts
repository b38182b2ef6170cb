import { join } from 'node:path';
import fc from 'fast-check';
import protobuf from 'protobufjs';
import { describe, expect, test } from 'vitest';
import { toBytes } from '../../src/base/bytes.js';
import { decodeCall, encodeCall } from '../../src/wire/call-codec.js';
import { decodePrefetch } from '../../src/wire/lease-codec.js';
import { PROTO_ROOT } from '../../src/wire/proto-files.js';
import { decodeVerdict } from '../../src/wire/verdict-decoder.js';
import { encodeVerdict } from '../../src/wire/verdict-encoder.js';
import { callOf, descriptor } from '../support/rls-client.js';

// The codecs are written field by field, so they are held against what protobufjs makes of the files.
const root = new protobuf.Root();
root.resolvePath = (_, target) => join(PROTO_ROOT, target);
root.loadSync('envoy/service/ratelimit/v3/rls.proto');
const Request = root.lookupType('RateLimitRequest');
const Response = root.lookupType('RateLimitResponse');
const encoded = (request) => Buffer.from(Request.encode(Request.fromObject(request)).finish());

describe('requests', () => {
  test('every field is read, and a cost of zero differs from none', () => {
    const descriptors = [
      { entries: [{ key: 'k', value: 'é' }], hitsAddend: {} },
      {
        limit: { requestsPerUnit: 9, unit: 7 },
        hitsAddend: { value: '18446744073709551615' },
        isNegativeHits: true,
      },
      { limit: { requestsPerUnit: 9, unit: 99 } },
    ];
    expect(decodeCall(encoded({ domain: 'd', hitsAddend: 3, descriptors }))).toMatchObject({
      domain: 'd',
      cost: 3,
      descriptors: [
        { entries: [{ key: 'k', value: '\xc3\xa9' }], cost: 0, refund: false },
        { override: { requests: 9, unit: 'week' }, cost: Number.MAX_SAFE_INTEGER, refund: true },
        { override: { unit: undefined }, cost: undefined },
      ],
    });
  });

  test('any bytes in a value arrive as they were sent', () => {
    const property = fc.property(fc.uint8Array(), (bytes) => {
      const entries = [{ key: 'k', value: Buffer.from(bytes).toString('latin1') }];
      expect(decodeCall(encodeCall(callOf('d', { entries }))).descriptors[0].entries).toEqual(entries);
    });
    fc.assert(property, { seed: 1 });
  });

  test('a lone surrogate is not merged with the replacement character', () => {
    expect(new Set(['a\ud800', 'a\ud801', 'a\ufffd'].map(toBytes)).size).toBe(3);
  });

  test('a damaged message is read or refused as invalid, never anything else', () => {
    const sound = encodeCall(
      callOf('d', descriptor({ a: 'b', c: 'd' }, { cost: 300, override: { requests: 1, unit: 'day' } })),
    );
    let refused = 0;
    const property = fc.property(
      fc.nat(sound.length),
      fc.uint8Array({ maxLength: 6 }),
      fc.nat(4),
      (at, noise, dropped) => {
        try {
          decodeCall(Buffer.concat([sound.subarray(0, at), noise, sound.subarray(at + dropped)]));
        } catch (error) {
          expect(error.code).toBe('INVALID_ARGUMENT');
          refused++;
        }
      },
    );
    fc.assert(property, { seed: 1, numRuns: 3000 });
    expect(refused).toBeGreaterThan(1000);
    expect(() => decodeCall(Buffer.alloc(1_000_000, 0x7b))).toThrow('cannot be read');
  });

  test('too many descriptors or entries are refused by number', () => {
    expect(() => decodeCall(encoded({ descriptors: Array(1025).fill({}) }))).toThrow('1024 descriptors');
    expect(() => decodeCall(encoded({ descriptors: [{ entries: Array(257).fill({}) }] }))).toThrow(
      '256 entries',
    );
  });

  test.each([
    ['full', undefined, 'must be "partial"'],
    ['partial', '{', 'not JSON'],
    ['partial', '[]', 'JSON object'],
    ['partial', '{"keys":{}}', 'must be a list'],
    ['partial', '{"keys":[{"returned":-1}]}', 'returned must be a number'],
    ['partial', '{"client":7}', 'client must be'],
  ])('prefetch metadata %s %s is refused with its cause', (grant, lease, cause) => {
    expect(() => decodePrefetch(callOf('d', descriptor({})), grant, lease)).toThrow(cause);
  });
});

describe('responses', () => {
  const verdict = {
    over: true,
    statuses: [
      {
        over: true,
        limit: { requests: 5, windowMs: 604_800_000, name: 'wöchentlich' },
        remaining: 0,
        resetMs: 900,
      },
      {
        over: false,
        limit: { requests: 50, windowMs: 10_000, name: '' },
        remaining: 7,
        resetMs: 2000,
        quota: { tokens: 3, validUntilMs: 1_800_000_000_250, id: 'x' },
      },
      { over: false, limit: undefined, remaining: 2 ** 32 - 1, resetMs: 0 },
    ],
    responseHeaders: [{ key: 'a', value: 'b' }],
    metadata: { list: [1.5, 'two', null, { deep: true }], empty: {} },
  };

  test('a reset is rounded up, and a window that is no unit has none', () => {
    const message = Response.toObject(Response.decode(encodeVerdict(verdict)), {
      enums: String,
      longs: Number,
    });
    expect(message.overallCode).toBe('OVER_LIMIT');
    expect(message.statuses).toEqual([
      {
        code: 'OVER_LIMIT',
        currentLimit: { requestsPerUnit: 5, unit: 'WEEK', name: 'wöchentlich' },
        durationUntilReset: { seconds: 1 },
      },
      {
        code: 'OK',
        currentLimit: { requestsPerUnit: 50 },
        limitRemaining: 7,
        durationUntilReset: { seconds: 2 },
        quota: { requests: 3, validUntil: { seconds: 1_800_000_000, nanos: 250_000_000 }, id: 'x' },
      },
      { code: 'OK', limitRemaining: 2 ** 32 - 1 },
    ]);
  });

  test('statuses of any size, in any number, read back as they were', () => {
    const count = fc.integer({ min: 0, max: 2 ** 32 - 1 });
    const name = fc
      .constantFrom(0, 100, 110, 120, 16_370, 16_384, 40_000)
      .map((length) => 'n'.repeat(length));
    const limit = fc.record({ requests: count, windowMs: fc.constant(1000), name });
    const status = fc.record({
      over: fc.boolean(),
      limit,
      remaining: count,
      resetMs: count.map((seconds) => seconds * 1000),
    });
    const property = fc.property(fc.array(status), (statuses) => {
      const written = encodeVerdict({ over: false, statuses });
      expect(decodeVerdict(Buffer.from(Response.encode(Response.decode(written)).finish())).statuses).toEqual(
        statuses,
      );
    });
    fc.assert(property, { seed: 1 });
  });

  test('headers, metadata and quotas survive a trip through protobufjs', () => {
    const read = decodeVerdict(
      Buffer.from(Response.encode(Response.decode(encodeVerdict(verdict))).finish()),
    );
    expect(read).toMatchObject({
      over: true,
      responseHeaders: verdict.responseHeaders,
      metadata: verdict.metadata,
    });
    expect(read.statuses[1].quota).toEqual(verdict.statuses[1].quota);
  });
});
