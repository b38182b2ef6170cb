import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { createLimiter as createEmbedded } from '../../src/embedded/index.js';
import { createLimiter } from '../../src/sdk/index.js';
import { awayFromEdge, eventually, freePort, run } from '../support/processes.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { PATIENT, serve, tokenwell } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

const limits = {
  domain: 'api',
  descriptors: [
    { key: 'user', rate_limit: { unit: 'day', requests_per_unit: 100 } },
    { key: 'worker', max_concurrent: 1 },
  ],
};

describe.skipIf(!REDIS)('embedded on Redis', () => {
  let redis;
  let server;
  const made = [];
  const kept = (limiter) => made[made.push(limiter) - 1];
  const common = { domain: 'api', timeoutMs: 20_000 };
  const options = () => ({ ...common, limits, store: redis.url, keyPrefix: 'shop:' });
  const embedded = (more) => kept(createEmbedded({ ...options(), ...more }));
  const remote = () => kept(createLimiter({ ...common, address: server.grpc }));

  beforeAll(async () => {
    await awayFromEdge(86_400_000, 60_000);
    redis = await startRedis();
    const args = ['--store', redis.url, '--key-prefix', 'shop:'];
    server = await serve({ limits: JSON.stringify(limits), args, env: PATIENT });
  });
  afterEach(() => Promise.all(made.splice(0).map((limiter) => limiter.close())));

  const inProcess = (lines, more) => {
    const start = `import { createLimiter } from 'tokenwell/embedded';
      const limiter = createLimiter(${JSON.stringify({ ...options(), ...more })});`;
    return run(process.execPath, ['--input-type=module', '-e', start + lines], { cwd: ROOT });
  };

  test('what cannot work on a Redis is named in a process warning', async () => {
    const deaf = await startRedis({ args: ['--rename-command', 'SUBSCRIBE', ''] });
    const lines = `const warned = new Promise((resolve) => process.once('warning', resolve));
      const alive = setInterval(() => {}, 1000);
      await limiter.take({ user: 'ada' });
      const { name, message } = await warned;
      console.log(name, message);
      clearInterval(alive);
      await limiter.close();`;
    const { stdout } = await inProcess(lines, { store: deaf.url });
    expect(stdout).toMatch(/^TokenwellWarning Redis refuses SUBSCRIBE/);
  });

  test("processes share one budget with each other, and with a server's direct calls", async () => {
    const call = () => tokenwell('call', '--address', server.grpc, '--domain', 'api', 'user=ada');
    expect((await call()).code).toBe(0);
    const taking = `let allowed = 0;
      for (let call = 0; call < 100; call++) allowed += (await limiter.take({ user: 'ada' })).allowed;
      await limiter.close();
      console.log(allowed);`;
    const together = await Promise.all([inProcess(taking), inProcess(taking)]);
    // It finds whatever the others gave back when they closed.
    const results = [...together, await inProcess(taking)];
    expect(results.reduce((sum, { stdout }) => sum + Number(stdout), 0)).toBe(99);
    expect((await call()).stdout).toContain('OVER_LIMIT');
  });

  test('a quiet key is charged what it spends and no more, and a busy one is prefetched', async () => {
    const limiter = embedded();
    const keysOf = (user) => command(redis, 'KEYS', `*user=${user}*`);
    await limiter.take({ user: 'first' });
    expect(await limiter.take({ user: 'quiet' }, { cost: 3 })).toMatchObject({
      allowed: true,
      remaining: 97,
    });
    expect(await keysOf('quiet')).toHaveLength(1);
    expect((await limiter.take({ user: 'quiet' }, { cost: 98 })).allowed).toBe(false);
    expect(await remote().peek({ user: 'quiet' })).toMatchObject({ remaining: 97 });

    const decisions = await Promise.all(Array.from({ length: 150 }, () => limiter.take({ user: 'busy' })));
    expect(decisions.filter(({ allowed }) => allowed)).toHaveLength(100);
    expect(limiter.stats().calls).toBeLessThan(50);
  });

  test("in an outage a quiet key goes on under its rule's limit", async () => {
    const own = await startRedis();
    const limiter = embedded({ store: own.url });
    for (const user of ['a', 'b', 'c']) await limiter.take({ user });
    await own.stop('SIGKILL');
    expect(await limiter.take({ user: 'c' })).toMatchObject({ limit: 100, source: 'fallback' });
    const decisions = await Promise.all(Array.from({ length: 300 }, () => limiter.take({ user: 'c' })));
    expect(decisions.filter(({ allowed }) => allowed).length).toBeLessThanOrEqual(100);
  });

  test('a program ends without close, but not before its calls do', async () => {
    const waiting = `await limiter.take({ user: 'di' });
      await limiter.pause({ user: 'di' }, 300);
      const job = () => limiter.run([{ user: 'di' }, { worker: 'di' }], () => console.log('ran'));
      await Promise.all([job(), job()]);`;
    expect(await inProcess(waiting)).toEqual({ code: 0, stdout: 'ran\nran\n', stderr: '' });
  });

  test.each([
    ['a server', () => [embedded(), remote()]],
    ['an embedded limiter', () => [remote(), embedded()]],
  ])('a pause and a slot hold back %s', async (user, make) => {
    const [first, second] = make();
    await first.pause({ user }, 3_600_000);
    expect((await second.take({ user })).allowed).toBe(false);
    await expect(second.acquire({ user }, { maxWaitMs: 20_000 })).rejects.toMatchObject({
      code: 'WAIT_TOO_LONG',
    });

    const order = [];
    let queued;
    await first.run({ worker: user }, async () => {
      queued = second.run({ worker: user }, () => order.push('second'));
      await sleep(200);
      order.push('first');
    });
    await queued;
    expect(order).toEqual(['first', 'second']);
  });

  test('it connects on first use, and disconnects when closed', async () => {
    const own = await startRedis();
    const others = async () => (await command(own, 'CLIENT', 'LIST')).trim().split('\n').length - 1;
    const limiter = embedded({ store: own.url });
    await sleep(100);
    expect(await others()).toBe(0);
    await limiter.take({ user: 'bo' });
    expect(await others()).toBeGreaterThan(0);
    await limiter.close();
    await eventually(async () => (await others()) === 0);
  });

  test('without Redis it says so and follows onUnavailable, until Redis is there', async () => {
    const port = await freePort();
    const limiter = embedded({ store: `redis://:hunter2@127.0.0.1:${port}`, onUnavailable: 'deny' });
    const errors = [];
    limiter.on('unavailable', (error) => errors.push(error.message));
    expect(await limiter.take({ user: 'cy' })).toMatchObject({ allowed: false, source: 'fallback' });
    expect(errors).toEqual([expect.stringContaining(`Redis at 127.0.0.1:${port}`)]);
    await startRedis({ port, args: ['--requirepass', 'hunter2'] });
    await eventually(async () => (await limiter.take({ user: 'cy' })).allowed);
  });
});
