import { readFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { createLimiter } from '../../src/embedded/index.js';
import { awayFromEdge, run } from '../support/processes.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';
import { findTool, ROOT } from '../support/tools.mjs';

const GRPCURL = findTool('grpcurl');
const README = readFileSync(join(ROOT, 'README.md'), 'utf8');

let server;
beforeAll(async () => {
  server = await serve();
});

/** The first code block with these words in it, aimed at the test's server. */
function blockWith(words) {
  const blocks = Array.from(README.matchAll(/```\w*\n(.*?)```/gs), ([, code]) => code);
  return blocks.find((code) => code.includes(words)).replaceAll('127.0.0.1:8081', server.grpc);
}

function shell(script, path = process.env.PATH) {
  return run('sh', ['-c', script], {
    cwd: ROOT,
    env: { ...process.env, PATH: path, TOKENWELL_ADDRESS: server.grpc },
  });
}

test('the first screen ends in the denial that it shows', async () => {
  await awayFromEdge(60_000, 12_000);
  const { stdout, code } = await shell(blockWith('call --domain demo'));
  const timeless = (text) => text.replace(/\d+ s\n/g, '');
  expect(stdout.match(/^OK$/gm)).toHaveLength(5);
  expect(timeless(stdout).endsWith(timeless(blockWith('OVER_LIMIT')))).toBe(true);
  expect(code).toBe(2);
});

test('the sixth of its calls is refused wherever in the minute they begin', async () => {
  vi.useFakeTimers({ now: Date.UTC(2030, 0) });
  onTestFinished(() => void vi.useRealTimers());
  const limiter = createLimiter({ domain: 'demo', limits: join(ROOT, 'envoy/limits') });
  onTestFinished(() => limiter.close());
  for (let second = 0; second < 60; second++) {
    const verdicts = Array.from({ length: 6 }, () => {
      vi.advanceTimersByTime(1000);
      return limiter.check({ user: second }).allowed;
    });
    expect(verdicts, `from second ${second}`).toEqual([true, true, true, true, true, false]);
    // With the six seconds above, each user begins one second later in the minute than the last.
    vi.advanceTimersByTime(55_000);
  }
});

test.skipIf(!GRPCURL)(
  'the grpcurl lines need no proto files, and one of them gets a partial grant',
  async () => {
    await awayFromEdge(60_000, 5000);
    const { stdout, stderr } = await shell(
      blockWith('grpcurl -plaintext'),
      `${dirname(GRPCURL)}${delimiter}${process.env.PATH}`,
    );
    const [plain, partial, waited] = JSON.parse(`[${stdout.replaceAll('}\n{', '},{')}]`);
    expect(stderr).toBe('');
    expect(plain).toMatchObject({
      overallCode: 'OK',
      statuses: [{ limitRemaining: 4, currentLimit: { unit: 'MINUTE' } }],
    });
    expect(partial).toMatchObject({
      statuses: [{ quota: { requests: 4 } }],
      dynamicMetadata: { 'ratelimit-grant': 'partial' },
    });
    expect(waited).toBeTypeOf('object');
  },
);

test.skipIf(!GRPCURL)('grpcurl reads health under each name, and waits on a bucket of its own', async () => {
  const grpcurl = (request, method) =>
    run(GRPCURL, ['-plaintext', '-d', JSON.stringify(request), server.grpc, method]);
  for (const service of ['', 'ratelimit', 'envoy.service.ratelimit.v3.RateLimitService']) {
    expect(JSON.parse((await grpcurl({ service }, 'grpc.health.v1.Health/Check')).stdout)).toEqual({
      status: 'SERVING',
    });
  }
  const wait = (extra) =>
    grpcurl(
      { domain: 'demo', bucket: { id: 'b', maxTokens: 1, refill_period_ms: 3.6e6 }, ...extra },
      'tokenwell.v1.Turns/Wait',
    );
  expect((await wait({})).code).toBe(0);
  expect((await wait({ max_wait_ms: 1000 })).stderr).toContain('Aborted');
  expect((await wait({ cost: 2 })).stderr).toContain('OutOfRange');
  expect(
    (await grpcurl({ domain: 'demo' }, 'envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit')).stderr,
  ).toContain('InvalidArgument');
});

test.skipIf(!REDIS)(
  'the example with no server runs as written, and with each line that moves it',
  async () => {
    const redis = await startRedis();
    const own = await serve();
    const example = blockWith('tokenwell/embedded');
    const moved = (line) => example.replace(/^const limiter .*\n/m, line);
    const onRedis = moved(blockWith('store:').replace('127.0.0.1:6379', redis.address));
    const onServer = moved(blockWith("'demo', address:").replace(server.grpc, own.grpc)).replace(
      '/embedded',
      '',
    );
    await awayFromEdge(60_000, 20_000);
    const outputs = [];
    for (const program of [example, onRedis, onServer])
      outputs.push(await run(process.execPath, ['--input-type=module', '-e', program], { cwd: ROOT }));
    expect(outputs).toEqual(Array(3).fill({ code: 0, stdout: 'true 4\n', stderr: '' }));
    expect(await command(redis, 'DBSIZE')).toBeGreaterThan(0);
  },
);

test('the SDK example runs as written', async () => {
  const result = await run(process.execPath, ['--input-type=module', '-e', blockWith('limiter.run(')], {
    cwd: ROOT,
  });
  expect(result).toEqual({ code: 0, stdout: 'true\ntrue\ncalled\n', stderr: '' });
});

// How many are admitted depends on time, so that is tested on the virtual clock, in sim/published-run.test.ts.
test.each(['classic', 'adaptive'])(
  'the example of two %s processes accounts for every request',
  async (strategy) => {
    const args = ['examples/shared-limit.mjs', server.grpc, strategy, '1'];
    const { code, stdout } = await run(process.execPath, args, { cwd: ROOT });
    const each = Array.from(stdout.matchAll(/(\d+) admitted, (\d+) refused/g), ([, ...counts]) =>
      counts.map(Number),
    );
    expect(each.map(([admitted, refused]) => admitted + refused)).toEqual([12, 12]);
    const together = each[0][0] + each[1][0];
    expect(together).toBeGreaterThan(0);
    expect(stdout).toContain(`together: ${together} admitted of 24\n`);
    expect(code).toBe(0);
  },
);
