import { rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { createLimiter, TokenwellError } from '../../src/embedded/index.js';
import { loadRules } from '../../src/rules/files/load-rules.js';
import { awayFromEdge, eventually, tempFile, tempFolder } from '../support/processes.mjs';

const fileWith = (fields) => `domain: api\ndescriptors:\n  - key: user\n    rate_limit: { ${fields} }\n`;
const daily = (requests) => fileWith(`unit: day, requests_per_unit: ${requests}`);
const objectWith = (rate_limit) => ({
  domain: 'api',
  descriptors: [
    { key: 'team', rate_limit: { unlimited: true } },
    { key: 'user', rate_limit },
  ],
});

function refusalOf(options) {
  try {
    createLimiter({ domain: 'api', ...options });
  } catch (error) {
    expect(error).toBeInstanceOf(TokenwellError);
    return error;
  }
}

afterEach(() => vi.restoreAllMocks());

test.each([
  ['a misspelt field', () => tempFile('limits.yaml', fileWith('unit: day, request_per_unit: 5'))],
  ['broken YAML', () => tempFile('limits.yaml', 'domain: [api')],
  ['an empty file', () => tempFile('limits.yaml', '')],
  ['a missing file', () => `${tempFolder()}/none.yaml`],
  ['an empty folder', tempFolder],
  ['a file too large', () => tempFile('limits.yaml', Buffer.alloc(9 << 20, '#'))],
])("%s throws at once, in the server's words", async (_, make) => {
  const limits = make();
  const { message } = await loadRules(limits).catch((error) => error);
  expect(message).toContain(limits);
  expect(refusalOf({ limits })).toMatchObject({ code: 'INVALID_CONFIG', message });
});

test("a bad object gets a file's diagnosis, and the field's place", async () => {
  const { problems } = await loadRules(tempFile('a.yaml', fileWith('unit: dai, requests_per_unit: 5'))).catch(
    (error) => error,
  );
  expect(refusalOf({ limits: objectWith({ unit: 'dai', requests_per_unit: 5 }) })).toMatchObject({
    code: 'INVALID_CONFIG',
    message: `limits.descriptors[1].rate_limit.unit: ${problems[0].cause}`,
  });
});

test.each([Number.NaN, Infinity, -1, 1.5, () => 5, Promise.resolve(5), new Map()])(
  'an amount of %s in an object is refused',
  (requests_per_unit) => {
    const { message } = refusalOf({ limits: objectWith({ unit: 'day', requests_per_unit }) });
    expect(message).toMatch(/^limits\.descriptors\[1\]\.rate_limit/);
  },
);

test.each([
  [{ limits: '' }, "limits must be a limit file's path"],
  [{ limits: null }, "limits must be a limit file's path"],
  [{ limits: daily(5) }, "limits must be a limit file's path"],
  [{ limits: {} }, 'domain'],
  [{ store: 'localhost:6379' }, 'must be "memory", or start with redis://'],
  [{ store: '' }, 'must be "memory", or start with redis://'],
  [{ store: {} }, 'store must be "memory" or a Redis URL'],
  [{ address: '127.0.0.1:8081' }, "address is for a server; import createLimiter from 'tokenwell'"],
])('the options %j are refused', (options, words) => {
  expect(refusalOf(options).message).toContain(words);
});

test.each([
  ['file', (path) => path],
  ['folder', dirname],
])(
  'a changed %s applies with usage kept, and a bad change is reported and changes nothing',
  async (_, named) => {
    await awayFromEdge(86_400_000, 60_000);
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const path = tempFile('limits.yaml', daily(2));
    const limiter = createLimiter({ domain: 'api', limits: named(path) });
    const events = [];
    limiter
      .on('reloaded', () => events.push('reloaded'))
      .on('reloadFailed', (error) => events.push(error.message));
    const after = async (change) => {
      const seen = events.length;
      change();
      await eventually(() => events.length > seen);
      return [events.at(-1), limiter.check({ user: 'ada' })];
    };
    expect(limiter.check({ user: 'ada' })).toMatchObject({ limit: 2, remaining: 1 });
    expect(await after(() => writeFileSync(path, daily(10)))).toMatchObject([
      'reloaded',
      { limit: 10, remaining: 8 },
    ]);
    const [refusal, decision] = await after(() => writeFileSync(path, daily('many')));
    expect(refusal).toContain(`the last good ones stay:\n${path}:4:`);
    expect(warn).toHaveBeenCalledWith(refusal, expect.anything());
    expect(decision).toMatchObject({ limit: 10, remaining: 7 });
    expect(await after(() => rmSync(path))).toMatchObject([
      expect.stringContaining('not reloaded'),
      { limit: 10 },
    ]);
    expect(await after(() => writeFileSync(path, daily(20)))).toMatchObject([
      'reloaded',
      { limit: 20, remaining: 15 },
    ]);
    await limiter.close();
  },
);
