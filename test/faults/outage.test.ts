import { afterAll, describe, expect, test } from 'vitest';
import { eventually, freePort } from '../support/processes.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { tokenwell } from '../support/tokenwell.mjs';
import { closeClients, metricOf, replica } from './traffic.js';

afterAll(closeClients);

const outcome = (call) =>
  call.then(
    ({ over }) => (over ? 'over' : 'ok'),
    ({ code }) => code,
  );

describe.skipIf(!REDIS)('while Redis is away', () => {
  test.each([
    ['error', ['UNAVAILABLE', 'UNAVAILABLE', 'UNAVAILABLE']],
    ['allow', ['ok', 'ok', 'ok']],
    ['deny', ['over', 'over', 'over']],
    ['local', ['ok', 'ok', 'over']],
  ])('--on-store-error %s gives %j, and nothing is queued for when Redis starts', async (mode, expected) => {
    const port = await freePort();
    const server = await replica(['--store', `redis://127.0.0.1:${port}`, '--on-store-error', mode]);
    for (const one of expected) expect(await outcome(server.call({ few: 'ada' }))).toBe(one);
    const redis = await startRedis({ port });
    await eventually(async () => (await server.call({ plenty: 'up' })) && command(redis, 'DBSIZE'));
    expect((await eventually(() => server.call({ few: 'ada' }, 0))).statuses[0].remaining).toBe(2);
    await server.stop();
  });

  test.each([
    ['allow', { code: 0, stdout: 'ran\n' }],
    ['error', { code: 1, stdout: '', stderr: expect.stringContaining('Redis') }],
  ])('the wait command follows --on-store-error %s', async (mode, expected) => {
    const server = await replica([
      '--store',
      `redis://127.0.0.1:${await freePort()}`,
      '--on-store-error',
      mode,
    ]);
    const flags = ['--address', server.grpc, '--domain', 'api', '--max-wait-ms', '500'];
    expect(await tokenwell('wait', ...flags, 'few=ada', '--', 'echo', 'ran')).toMatchObject(expected);
    await server.stop();
  });

  test('a frozen Redis opens the breaker, which spares later calls the wait; so does a stopped one', async () => {
    const redis = await startRedis();
    const server = await replica(['--store', redis.url]);
    await eventually(() => server.call({ plenty: 'up' }));
    redis.child.kill('SIGSTOP');
    await expect(server.call({ plenty: 'frozen' })).rejects.toThrow('no answer within 500 ms');
    const errors = await metricOf(server, 'store_events_total.*"errors"');
    for (let count = 0; count < 20; count++)
      expect(await outcome(server.call({ plenty: 'frozen' }))).toBe('UNAVAILABLE');
    expect(errors).toBeGreaterThan(0);
    expect(await metricOf(server, 'store_events_total.*"errors"')).toBe(errors);
    redis.child.kill('SIGCONT');
    await eventually(() => server.call({ plenty: 'up' }));
    // Only the call that was sent before the breaker opened can have landed.
    expect(await server.used('frozen')).toBeLessThanOrEqual(1);

    await redis.stop('SIGKILL');
    expect(await outcome(server.call({ plenty: 'stopped' }))).toBe('UNAVAILABLE');
    await startRedis({ port: redis.port });
    await eventually(() => server.call({ plenty: 'up' }));
    expect(await server.used('stopped')).toBe(0);
  });

  test('a charge whose connection is cut is not sent again', async () => {
    const redis = await startRedis();
    const server = await replica(['--store', redis.url, '--store-timeout-ms', 20_000]);
    await eventually(() => server.call({ plenty: 'up' }));
    await command(redis, 'CLIENT', 'PAUSE', 30_000, 'WRITE');
    const cut = outcome(server.call({ plenty: 'cut' }));
    await eventually(async () => (await command(redis, 'INFO', 'clients')).includes('blocked_clients:1'));
    await command(redis, 'CLIENT', 'KILL', 'TYPE', 'normal');
    await command(redis, 'CLIENT', 'UNPAUSE');
    expect(await cut).toBe('UNAVAILABLE');
    await eventually(() => server.call({ plenty: 'up' }));
    expect(await server.used('cut')).toBe(0);
  });

  test('a wrong password is named as the cause, and shown nowhere', async () => {
    const redis = await startRedis({ args: ['--requirepass', 'other'] });
    const env = { TOKENWELL_STORE_PASSWORD: 'hunter2', TOKENWELL_LOG_LEVEL: 'debug' };
    const server = await replica(['--store', redis.url], env);
    await server.until(() => (server.stdout + server.stderr).includes('WRONGPASS'));
    const failure = await server.call({ plenty: 'a' }).catch((error) => error);
    expect(failure.code).toBe('UNAVAILABLE');
    await command({ ...redis, password: 'other' }, 'CONFIG', 'SET', 'requirepass', 'hunter2');
    await eventually(() => server.call({ plenty: 'a' }));
    await server.stop();
    expect(server.stdout + server.stderr + failure.message).not.toContain('hunter2');
  });
});
