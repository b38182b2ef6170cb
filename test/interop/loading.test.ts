// The packed package, loaded in each way that users load it.

import { once } from 'node:events';
import { lstatSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { env, findUserTools, pack, succeed } from '../support/packed.mjs';
import { awayFromEdge, run, start, tempFolder } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { FREE_PORTS, listening, serve, tokenwell } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

const TOOLS = findUserTools();
const NODE = process.execPath;
const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const NAMES = Object.keys(exports)
  .filter((subpath) => !subpath.endsWith('.json'))
  .map((subpath) => subpath.replace('.', 'tokenwell'));

let tarball;
let project;
beforeAll(async () => {
  tarball = await pack();
  // One folder down, so that the types of other packages can stand above it and not count in its size.
  project = join(tempFolder(), 'project');
  write({ 'package.json': '{}' });
  await succeed(project, 'npm', 'install', '--prefer-offline', '--no-audit', tarball);
}, 240_000);

function write(files, folder = project) {
  mkdirSync(folder, { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
}

test('an install takes at most 22 MB', () => {
  const BLOCK_BYTES = 4096;
  const folder = join(project, 'node_modules');
  const blocks = readdirSync(folder, { recursive: true }).map((name) =>
    Math.ceil(lstatSync(join(folder, name)).size / BLOCK_BYTES),
  );
  // As `du -m` counts it, in whole blocks; the files' own bytes are a third less.
  expect((blocks.reduce((sum, count) => sum + count) * BLOCK_BYTES) / 2 ** 20).toBeLessThan(22);
});

test('the installed server exports traces', async () => {
  const pieces = [];
  const collector = createServer((request, response) => {
    request.on('data', (piece) => pieces.push(piece)).on('end', () => response.end());
  });
  await once(collector.listen(0, '127.0.0.1'), 'listening');
  const tracing = {
    TRACING_ENABLED: 'true',
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${collector.address().port}`,
  };
  const bin = join(project, 'node_modules/.bin/tokenwell');
  const server = await listening(
    start(bin, ['serve'], { env: { ...env, ...FREE_PORTS, ...tracing, TOKENWELL_DRAIN_MS: '0' } }),
  );
  await tokenwell('call', '--address', server.grpc, '--domain', 'demo', 'user=ada');
  await server.until(() => Buffer.concat(pieces).includes('ShouldRateLimit'));
  expect(await server.stop()).toBe(0);
  collector.close();
});

test('require and import give the same names, and one TokenwellError', async () => {
  write({
    'both.cjs': `(async () => {
      const { deepEqual, ok, throws } = require('node:assert/strict');
      const { TokenwellError } = require('tokenwell');
      const { readFileSync } = require('node:fs');
      const engineParts = () =>
        Object.keys(require.cache)
          .filter((file) => file.includes('/tokenwell/dist/'))
          .flatMap((file) => readFileSync(file, 'utf8').match(/\\b(Engine|RuleSet|MemoryStore) = class/g) ?? []);
      deepEqual(engineParts(), []);
      require('tokenwell/embedded');
      deepEqual(engineParts().length, 3);
      for (const name of ${JSON.stringify(NAMES)}) {
        const [required, imported] = [require(name), await import(name)];
        deepEqual(Object.keys(required).sort(), Object.keys(imported));
        for (const build of imported.createLimiter ? [required, imported] : []) {
          ok(build.TokenwellError === TokenwellError);
          throws(() => build.createLimiter({}), TokenwellError);
          deepEqual(Object.keys(build).sort(), Object.keys(require('tokenwell')).sort());
        }
        console.log(name);
      }
    })()`,
  });
  const output = await succeed(project, NODE, '--no-experimental-require-module', 'both.cjs');
  expect(output).toBe(`${NAMES.join('\n')}\n`);
});

const TYPED = `
import express from 'express';
import { createLimiter, type Limiter, TokenwellError } from 'tokenwell';
import { createLimiter as createEmbedded } from 'tokenwell/embedded';
import { rateLimit } from 'tokenwell/express';

const rule = { key: 'user', rate_limit: { unit: 'minute', requests_per_unit: 5 } };
const limiter: Limiter = createEmbedded({ domain: 'api', limits: { domain: 'api', descriptors: [rule] } });
const app = express();
app.use(rateLimit(limiter, { descriptors: (request) => ({ user: request.ip }) }));
app.get('/a/:id', rateLimit(limiter, { descriptors: (request) => ({ user: request.ip }) }), (request, response) => {
  const id: string = request.params.id;
  response.json({ id, ip: request.ip });
});
const shared = rateLimit(limiter, { descriptors: (request) => ({ user: request.ip }) });
express.Router().post('/b', shared, (request, response) => void response.json(request.body));
app.use(rateLimit(limiter, { descriptors: (request: express.Request) => ({ key: request.get('x-key') }) }));
export const codeOf = (error: unknown) => error instanceof TokenwellError && error.code;
// @ts-expect-error: the types are real ones, not \`any\`.
createLimiter({ domain: 'api' });
// @ts-expect-error
createEmbedded({ domain: 'api', store: 6379 });
// @ts-expect-error
rateLimit(limiter, { descriptors: (request) => ({ user: request.nonsense }) });
`;

const JEST = {
  'real.test.js': `
    const { createLimiter } = require('tokenwell/embedded');
    const limits = { domain: 'api', descriptors: [{ key: 'user', rate_limit: { unit: 'minute', requests_per_unit: 1 } }] };
    test.each(${JSON.stringify(NAMES)})('%s loads', (name) => expect(Object.keys(require(name))).not.toEqual([]));
    test('fake timers', async () => {
      const limiter = createLimiter({ domain: 'api', limits });
      jest.useFakeTimers({ now: Date.UTC(2030, 0, 1) });
      await limiter.acquire({ user: 'ada' });
      expect(await limiter.take({ user: 'ada' })).toMatchObject({ allowed: false, retryAfterMs: 60000 });
      jest.advanceTimersByTime(60000);
      expect(limiter.check({ user: 'ada' }).allowed).toBe(true);
      const minute = limiter.run({ user: 'ada' }, () => new Date().getUTCMinutes());
      await jest.runAllTimersAsync();
      expect(await minute).toBe(2);
      jest.useRealTimers();
    });
    test('a file', () => {
      const made = (limits) => createLimiter({ domain: 'demo', limits });
      expect(made('node_modules/tokenwell/envoy/limits').check({ user: 'ada' }).remaining).toBe(4);
      expect(() => made('none.yaml')).toThrow('none.yaml: no such file or folder');
    });
    test('a server', async () => {
      const limiter = require('tokenwell').createLimiter({ address: process.env.ADDRESS, domain: 'demo', timeoutMs: 20000 });
      expect(await limiter.run({ vendor: 'maps' }, () => 'ran')).toBe('ran');
      await limiter.close();
    }, 60000);`,
  'mocked.test.js': `
    jest.mock('tokenwell');
    jest.mock('tokenwell/embedded', () => ({ ...jest.requireActual('tokenwell/embedded'), createLimiter: () => 'made' }));
    test('mocks', () => {
      const { createLimiter } = require('tokenwell');
      createLimiter.mockReturnValue('mocked');
      expect([createLimiter(), require('tokenwell/embedded').createLimiter()]).toEqual(['mocked', 'made']);
    });`,
};

const BUNDLED = `
import { createLimiter } from 'tokenwell';
import { createLimiter as createEmbedded } from 'tokenwell/embedded';
${NAMES.map((name) => `import '${name}';`).join('\n')}
(async () => {
  const [address, store] = process.argv.slice(2);
  const common = { domain: 'demo', timeoutMs: 20000 };
  const embedded = ['memory', store].map((store) => createEmbedded({ ...common, limits: 'limits.yaml', store }));
  for (const limiter of [createLimiter({ ...common, address }), ...embedded]) {
    const user = { user: String(process.pid) };
    await limiter.run(user, () => {});
    console.log((await limiter.take(user)).remaining);
    await limiter.close();
  }
})();`;

/** What any ESM bundle of a CommonJS package needs, grpc-js among them. */
const REQUIRE =
  "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

describe.skipIf(!TOOLS)("with users' tools", () => {
  const LIMITS =
    'domain: demo\ndescriptors:\n  - { key: user, rate_limit: { unit: day, requests_per_unit: 5 } }\n  - { key: vendor, max_concurrent: 1 }';
  const tool = (path, ...args) => succeed(project, NODE, join(TOOLS, path), ...args);
  let server;
  beforeAll(async () => {
    server = await serve({ limits: LIMITS });
    mkdirSync(join(project, '../node_modules'));
    symlinkSync(join(TOOLS, '@types'), join(project, '../node_modules/@types'));
  });

  test('Are the Types Wrong finds nothing under any resolution', async () => {
    const report = await tool(
      '@arethetypeswrong/cli/dist/index.js',
      tarball,
      '--format',
      'ascii',
      '--no-color',
    );
    expect(report).toContain('No problems found');
    for (const name of NAMES) expect(report).toContain(`"${name}"`);
  });

  test.each([
    ['node10', 'commonjs', ['typed.ts']],
    ['node16', 'node16', ['typed.cts', 'typed.mts']],
  ])('TypeScript compiles an Express program under %s', async (resolution, module, files) => {
    write(Object.fromEntries(files.map((file) => [file, TYPED])));
    const flags = [
      '--strict',
      '--noEmit',
      '--esModuleInterop',
      '--skipLibCheck',
      '--target',
      'es2020',
      '--types',
      'node',
    ];
    expect(
      await tool(
        'typescript/bin/tsc',
        ...flags,
        '--module',
        module,
        '--moduleResolution',
        resolution,
        ...files,
      ),
    ).toBe('');
  });

  test.each([
    [29, 'jest29'],
    [30, 'jest'],
  ])('Jest %i loads and mocks it with no settings', async (version, name) => {
    write(JEST);
    const jest = join(TOOLS, name, 'bin/jest.js');
    expect(JSON.parse(readFileSync(join(TOOLS, name, 'package.json'), 'utf8')).version).toMatch(
      `${version}.`,
    );
    const { code, stderr } = await run(NODE, [jest, '--runInBand'], {
      cwd: project,
      env: { ...env, ADDRESS: server.grpc, TMPDIR: tempFolder() },
    });
    expect(stderr).toMatch(/Test Suites: 2 passed, 2 total/);
    expect(code).toBe(0);
  });

  test.skipIf(!REDIS).each([
    ['cjs', 'handler.cjs', []],
    ['esm', 'handler.mjs', [`--banner:js=${REQUIRE}`]],
  ])('an esbuild bundle as %s needs no file of the package', async (format, name, flags) => {
    await awayFromEdge(86_400_000, 60_000);
    const elsewhere = tempFolder();
    write({ 'handler.js': BUNDLED });
    write({ 'limits.yaml': LIMITS }, elsewhere);
    const output = [
      `--format=${format}`,
      `--outfile=${join(elsewhere, name)}`,
      '--log-override:empty-import-meta=error',
    ];
    await succeed(
      project,
      join(TOOLS, '.bin/esbuild'),
      'handler.js',
      '--bundle',
      '--minify',
      '--platform=node',
      ...output,
      ...flags,
    );
    expect(await succeed(elsewhere, NODE, name, server.grpc, (await startRedis()).url)).toBe('3\n3\n3\n');
  });
});
