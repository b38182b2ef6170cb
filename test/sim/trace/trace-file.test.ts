import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { linesOf } from '../../../src/sim/trace/lines.js';
import { TimeOrder } from '../../../src/sim/trace/time-order.js';
import { TraceFile } from '../../../src/sim/trace/trace-file.js';
import { tempFile, tempFolder } from '../../support/processes.mjs';

const NOON = Date.UTC(2025, 0, 31, 12);
const REQUESTS = [
  { timeMs: NOON + 7, key: 'zoë', cost: 1 },
  { timeMs: NOON + 1250, key: 'bob', cost: 4818 },
  { timeMs: NOON + 1250, key: 'eve', cost: 2 },
  { timeMs: NOON + 61_001, key: 'zoë', cost: 3 },
];

async function read(content, options = {}) {
  const file = new TraceFile(tempFile('trace', content), options);
  const requests = [];
  for await (const request of file) requests.push(request);
  return { requests, ...file.summary };
}

function table(header, line, requests = REQUESTS) {
  return `${[header, ...requests.map(({ timeMs, key, cost }) => line(timeMs, key, cost))].join('\n').trimStart()}\n`;
}

const iso = (timeMs) => new Date(timeMs).toISOString();
const joined = (...fields) => fields.join(',');
const withTimes = (spell) => table('time,key,cost', (time, ...rest) => joined(spell(time), ...rest));
const plain = table('time_ms,key,cost', joined);

describe('a CSV', () => {
  test.each(
    Object.entries({
      'no header': table('', joined),
      'a byte-order mark': `\ufeff${plain}`,
      'a byte-order mark and no header': `\ufeff${table('', joined)}`,
      'UTF-16': Buffer.from(`\ufeff${plain}`, 'utf16le'),
      'big-endian UTF-16 with no mark': Buffer.from(plain, 'utf16le').swap16(),
      'Latin-1': Buffer.from(plain, 'latin1'),
      gzip: gzipSync(plain),
      'gzip in two members': Buffer.concat([gzipSync(plain.slice(0, 20)), gzipSync(plain.slice(20))]),
      CRLF: plain.replaceAll('\n', '\r\n'),
      'CR alone': plain.replaceAll('\n', '\r'),
      'no last newline': plain.trim(),
      semicolons: `sep=;\n${plain.replaceAll(',', ';')}`,
      tabs: plain.replaceAll(',', '\t'),
      'quotes and spaces': plain.replace(/[^,\n]+/g, ' "$&" '),
      'comments and empty rows': `# exported\n\n${plain.replaceAll('\n', '\n,,\n')}`,
      'its header twice': `${plain}time_ms,key,cost\n`,
      'other columns in another order': table('Tokens,note,User ID,Timestamp', (time, key, cost) =>
        joined(cost, '"a, ""b""\nc"', key, time),
      ),
      'a header in another language': table('Zeit,Nutzer,Kosten', joined),
      'a date and a time of day': table('ip,date,time,cost', (time, key, cost) =>
        joined(key, iso(time).split('T'), cost),
      ),
      'lines out of order': table('time_ms,key,cost', joined, REQUESTS.toReversed()),
      'ISO times': withTimes(iso),
      'times without a zone': withTimes((time) => iso(time).replace('T', ' ').replace('Z', '')),
      'times with an offset': withTimes((time) => iso(time - 19_800_000).replace('Z', '-05:30')),
      'epoch seconds': withTimes((time) => time / 1000),
      'epoch nanoseconds': withTimes((time) => `${time}000000`),
      'decimal commas': table('', (time, key, cost) =>
        `${time / 1000};${key};${cost}.0`.replaceAll('.', ','),
      ),
      'grouped digits': table('', (...row) =>
        row.map((cell) => `"${cell.toLocaleString('en-US')}"`).join(','),
      ),
      'digits grouped by points': table('', (...row) =>
        row.map((cell) => cell.toLocaleString('de-DE')).join(';'),
      ),
    }),
  )('with %s gives the same requests', async (_, content) => {
    expect(await read(content)).toMatchObject({ requests: REQUESTS, unreadableLines: 0 });
  });

  test.each([
    ['time,key\n1500,a', {}, 1500, 'milliseconds (a guess'],
    ['time,key\n1.5,a', {}, 1500, 'seconds (a guess'],
    ['time (s);key\n1,500;a', {}, 1500, 'seconds,'],
    ['time_ms;key\n1.500;a', {}, 1500, 'milliseconds,'],
    ['time,key\n1500,a', { timeUnit: 's' }, 1_500_000, 'seconds,'],
  ])('%j with %j is at %i ms, and says how it was read', async (content, options, timeMs, note) => {
    expect(await read(content, options)).toMatchObject({
      requests: [{ timeMs, key: 'a', cost: 1 }],
      format: expect.stringContaining(` in ${note}`),
    });
  });

  test('has its header found below a title and above a line of units', async () => {
    const header = 'Exported,2025-02-01 09:00\ncost,key,time\ntokens,,ms';
    const content = table(header, (...fields) => joined(fields.reverse()));
    expect(await read(content)).toMatchObject({ requests: REQUESTS, unreadableLines: 2 });
  });

  test('asks for its columns when the header leaves a choice', async () => {
    const content = table('time,route,org,n', (time, ...rest) => joined(time, '/', ...rest));
    await expect(read(content)).rejects.toThrow(/--columns: the header has time, route, org, n/);
    await expect(read(content, { columns: ['time', 'team'] })).rejects.toThrow(/no column "team"/);
    expect((await read(content, { columns: ['time', 'ORG', '4'] })).requests).toEqual(REQUESTS);
  });

  test.each([
    ['soon,a,1', 'not a time'],
    ['2025-02-30T00:00:00Z,a,1', 'not a time'],
    ['01/02/2025 10:00,a,1', 'not a time'],
    ['1.73832E+12,a,1', 'not a time'],
    ['9999-01-01T00:00:00Z,a,1', 'not a time'],
    [`${NOON},,1`, 'no key'],
    [`${NOON},a,-1`, 'not a whole number'],
    [`${NOON},a,1.5`, 'not a whole number'],
    [`${NOON},a,4294967296`, 'not a whole number'],
    [`${NOON},a,1,5`, 'more than 3 fields'],
    [`${NOON},"a,1`, 'not closed'],
  ])('counts the line %s, and reads the rest', async (text, reason) => {
    const lines = plain.split('\n').toSpliced(2, 0, text, 'junk');
    expect(await read(lines.join('\r\n'))).toMatchObject({
      requests: REQUESTS,
      unreadableLines: 2,
      firstUnreadable: { line: 3, text, reason: expect.stringContaining(reason) },
    });
  });

  test('shows a bad line escaped and cut short', async () => {
    const { requests, firstUnreadable } = await read(`\x1b[2J\u202e${'x'.repeat(1_000_000)}\n${plain}`);
    expect(requests).toEqual(REQUESTS);
    expect(firstUnreadable).toMatchObject({
      text: `\\u{1b}[2J\\u{202e}${'x'.repeat(195)}…`,
      reason: 'it is too long',
    });
  });
});

describe('an access log', () => {
  const common = '- jo smith [31/Jan/2025:13:00:00 +0100] "GET /a,b;c HTTP/1.1" 200 12';
  const envoy = (forwardedFor) =>
    `[2025-01-31T12:00:00.000Z] "GET /a"b HTTP/2" 503 UF,URX 0 91 4 - "${forwardedFor}" "curl/8" "id" "host" "10.0.0.9:80"`;

  test.each([
    [`192.0.2.1 ${common}`, '192.0.2.1'],
    [`2001:db8::1 ${common} "-" "Mozilla/5.0 (a, \\"b\\")"`, '2001:db8::1'],
    [`example.com:443 192.0.2.1 ${common.replace('jo smith', '-')} "-" "curl"`, '192.0.2.1'],
    [envoy('192.0.2.1'), '192.0.2.1'],
    [envoy('198.51.100.7,192.0.2.1, 10.0.0.1'), '192.0.2.1'],
    [envoy('10.1.1.1, 10.0.0.1'), '10.1.1.1'],
  ])('%s is keyed by %s', async (line, key) => {
    expect(await read(`[2025-01-31 11:59:59.000][1][info][main] starting, 1, 2\n${line}\n`)).toMatchObject({
      requests: [{ timeMs: NOON, key, cost: 1 }],
      unreadableLines: 1,
    });
  });

  test('without client addresses serves only for a limit on all callers together', async () => {
    await expect(read(envoy('-'))).rejects.toThrow(/use_remote_address/);
    expect((await read(envoy('-'), { keyOptional: true })).requests).toHaveLength(1);
  });

  test('has the requests of each whole second spread over it, unless told not to', async () => {
    const offsets = async (options) =>
      (await read(`192.0.2.1 ${common}\n`.repeat(4), options)).requests.map(({ timeMs }) => timeMs - NOON);
    expect(await offsets({})).toEqual([0, 250, 500, 750]);
    expect(await offsets({ spread: false })).toEqual([0, 0, 0, 0]);
  });
});

test.each([
  ['', 'it is empty'],
  ['time,key,cost\n\n', 'it holds no requests'],
  ['{"time":1}\n', 'no line is a request. Line 1'],
  [gzipSync(plain).subarray(0, 40), 'its gzip data is cut short'],
  ['PK\x03\x04 and so on', 'it is a zip archive'],
])('a file of no use is refused with its cause (%#)', async (content, cause) => {
  await expect(read(content)).rejects.toThrow(cause);
});

test('a path that is no file is refused with its cause', async () => {
  const first = (path) => new TraceFile(path)[Symbol.asyncIterator]().next();
  await expect(first(join(tempFolder(), 'gone.csv'))).rejects.toThrow(/gone.csv: there is no such file/);
  await expect(first(tempFolder())).rejects.toThrow(/it is a folder/);
});

test.each(['utf8', 'utf16le'] as const)(
  'lines in %s are the same when bytes come one by one',
  async (encoding) => {
    const bytes = Buffer.from('\ufeffa😀\r\n\r\në\rc\nd', encoding);
    for (const content of [bytes, gzipSync(bytes)]) {
      const lines = [];
      for await (const batch of linesOf(Readable.from(Array.from(content, (byte) => Buffer.of(byte)))))
        lines.push(...batch);
      expect(lines).toEqual(['a😀', '', 'ë', 'c', 'd']);
    }
  },
);

describe('the order of time', () => {
  const DEPTH = 8;
  const at = (timeMs, key = 'a') => ({ timeMs, key, cost: 1 });
  function ordered(requests) {
    const order = new TimeOrder({ depth: DEPTH });
    const early = requests.flatMap((request) => order.add([request]));
    const last = order.add([], true);
    return { requests: [...early, ...last], held: last.length, late: order.late };
  }

  test('is the same however near lines were swapped, and little is held to find it', () => {
    const inOrder = Array.from({ length: 90 }, (_, index) =>
      at(1000 * Math.floor(index / 3), `key ${index}`),
    );
    const delays = fc.array(fc.nat(DEPTH - 1), { minLength: 90, maxLength: 90 });
    const property = fc.property(delays, (delay) => {
      const placeOf = (request) => inOrder.indexOf(request) + delay[inOrder.indexOf(request)];
      const { requests, held, late } = ordered(inOrder.toSorted((a, b) => placeOf(a) - placeOf(b)));
      expect({ requests, late }).toEqual({ requests: ordered(inOrder).requests, late: 0 });
      expect(held).toBeLessThan(2 * DEPTH);
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test('counts a request that comes too late, and is not upset by one far ahead', () => {
    const run = Array.from({ length: 50 }, (_, index) => at(index + 1));
    const { requests, late } = ordered([at(1e9), ...run, at(2)]);
    expect([requests.length, requests.at(-1), late]).toEqual([52, at(1e9), 1]);
  });

  test('cannot be found in a long file that runs backwards', async () => {
    const lines = Array.from({ length: 230_000 }, (_, index) => `${230_000 - index},a`);
    await expect(read(lines.join('\n'))).rejects.toThrow(/sort it by time/);
  });
});
