import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Client, credentials } from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../src/model/limit.js';
import { RLQS_STREAM } from '../../src/wire/protos.js';
import { eventually, freePort } from '../support/processes.mjs';
import { reportOf } from '../support/quota-traffic.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { tokenwell } from '../support/tokenwell.mjs';
import { admittedOf, clientOf, closeClients, replica } from './traffic.js';

afterAll(closeClients);

test('--workers is refused on the memory store, with the reason', async () => {
  const { code, stderr } = await tokenwell('serve', '--workers', '2');
  expect(code).not.toBe(0);
  expect(stderr).toContain('multiply every limit');
});

describe.skipIf(!REDIS)('on one Redis', () => {
  let redis: { url: string };
  let flags: unknown[];
  let servers: Awaited<ReturnType<typeof replica>>[];
  beforeAll(async () => {
    redis = await startRedis();
    flags = ['--store', redis.url, '--store-timeout-ms', 20_000];
    servers = await Promise.all([1, 2, 3].map(() => replica(flags)));
    for (const server of servers) await eventually(() => server.call({ plenty: 'up' }));
  });

  test.each(ALGORITHMS)('3 replicas and 64 callers get exactly 1,000 of a %s', async (algorithm) => {
    expect(
      await admittedOf(
        1300,
        servers.map(({ call }) => call),
        { [algorithm]: 'shared' },
      ),
    ).toBe(1000);
  });

  test('SIGTERM lets every call in flight finish', async () => {
    const [server, other] = servers;
    await command(redis, 'CLIENT', 'PAUSE', 30_000, 'WRITE');
    const calls = Array.from({ length: 64 }, () => server.call({ plenty: 'held' }));
    // No rule matches, so it needs no Redis; it shares the connection, so the others have arrived.
    await server.call({ other: 'last' });
    const exited = server.stop();
    await eventually(() => server.call({ other: 'closed' }).then(() => false, Boolean));
    await command(redis, 'CLIENT', 'UNPAUSE');
    expect((await Promise.all(calls)).filter(({ over }) => !over)).toHaveLength(64);
    expect(await exited).toBe(0);
    expect(await other.used('held')).toBe(64);
  });

  test('under steady load, SIGTERM fails only calls that never reached the server', async () => {
    const [, server, other] = servers;
    let passed = 0;
    const caller = async () => {
      for (;;) {
        await server.call({ plenty: 'load' });
        if (++passed === 500) server.stop();
      }
    };
    const ends = await Promise.allSettled(Array.from({ length: 64 }, caller));
    const reasons = new Set(ends.map(({ reason }) => reason.message));
    expect([...reasons].filter((reason) => !/cannot connect/.test(reason))).toEqual([]);
    expect(await server.exited).toBe(0);
    expect(await other.used('load')).toBe(passed);
  });

  test('--workers keeps the limit exact, replaces a dead worker, and stops them all', async () => {
    // If no worker is listening for a moment, the port is let go, and port 0 would come back as another.
    const server = await replica([...flags, '--workers', 2, '--grpc-port', await freePort()]);
    const workers = () =>
      String(execFileSync('pgrep', ['-P', `${server.child.pid}`]))
        .trim()
        .split('\n')
        .map(Number);
    const calls = [1, 2, 3, 4].map(() => clientOf(server));
    expect(await admittedOf(1200, calls, { fixed_window: 'workers' })).toBe(1000);

    // With both gone in turn, only a replacement can answer, and it must do without the file.
    writeFileSync(server.config, 'domain: [');
    await server.until(() => server.stderr.includes('the last good ones stay'));
    const first = workers();
    expect(first).toHaveLength(2);
    const startedSoFar = () => server.stdout.concat(server.stderr).split('limits loaded').length;
    for (const pid of first) {
      const before = startedSoFar();
      process.kill(pid, 'SIGKILL');
      await server.until(() => startedSoFar() > before);
      await server.until(() => workers().length === 2);
      await answeredByBoth(server);
    }
    expect((await clientOf(server)({ fixed_window: 'workers' })).over).toBe(true);

    const last = workers();
    expect(await server.stop()).toBe(0);
    for (const pid of last) expect(() => process.kill(pid, 0)).toThrow('ESRCH');
  });

  test('a shutdown ends, although Redis is frozen with thousands of shares to hand back', async () => {
    const own = await startRedis();
    // Longer than the test may take, so only the shutdown's own deadline can end it.
    const server = await replica(['--store', own.url, '--store-timeout-ms', 600_000]);
    const client = new Client(server.grpc, credentials.createInsecure());
    const { path, requestSerialize, responseDeserialize } = RLQS_STREAM;
    const stream = client
      .makeBidiStreamRequest(path, requestSerialize, responseDeserialize)
      .on('error', () => {});
    stream.write(
      reportOf(
        'api',
        Array.from({ length: 3000 }, (_, index) => ({ plenty: `${index}` })),
      ),
    );
    await once(stream, 'data');
    own.child.kill('SIGSTOP');
    const call = server.call({ plenty: 'stuck' }).catch((error) => error.code);
    await server.call({ other: 'arrived' });
    expect([await server.stop(), await call]).toEqual([0, 'UNAVAILABLE']);
    client.close();
  });

  /** Connections are dealt in turn, and each worker has its own connection to Redis. */
  async function answeredByBoth(server) {
    const scripting = async () => (await command(redis, 'CLIENT', 'LIST')).match(/cmd=eval/g)?.length ?? 0;
    await command(redis, 'CLIENT', 'KILL', 'TYPE', 'normal');
    await server.until(async () => (await clientOf(server)({ plenty: 'both' })) && (await scripting()) >= 2);
  }
});
