import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createLimiter } from '../../src/sdk/index.js';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { times } from '../support/fleet.js';
import { eventually, tempFile } from '../support/processes.mjs';
import { command, REDIS, startCluster, startRedis } from '../support/redis.mjs';
import { PATIENT, serve } from '../support/tokenwell.mjs';

const limits = `
domain: test
descriptors:
  - { key: k, rate_limit: { unit: year, requests_per_unit: 1000 } }`;

function limiterOn(address, options = {}) {
  const limiter = createLimiter({
    address,
    domain: 'test',
    timeoutMs: 20_000,
    onUnavailable: 'deny',
    ...options,
  });
  onTestFinished(() => limiter.close());
  return limiter;
}

/** Each try has a new key, because a process that lends on one learns from the reply. */
async function hearsOfSpentKeys(spender, listener) {
  await listener.take({ k: 'warm' });
  return eventually(async () => {
    const key = { k: `try-${randomUUID()}` };
    expect((await spender.take(key, { cost: 1000 })).allowed).toBe(true);
    await sleep(100);
    return !listener.check(key).allowed && key;
  });
}

describe('news of a spent key reaches a process', () => {
  test.skipIf(!OPENSSL)('over mutual TLS, with a token', async () => {
    const authority = createAuthority('ours');
    const { cert, key } = authority.issue('limits.test');
    const args = ['--tls-cert', cert, '--tls-key', key, '--tls-client-ca', authority.cert];
    const { grpc } = await serve({ limits, args, env: { TOKENWELL_TOKEN: 'secret' } });
    const tls = { ca: authority.pem.cert, serverName: 'limits.test', ...authority.issue('api.test').pem };
    const [spender, listener] = times(2, () => limiterOn(`dns:///${grpc}`, { tls, token: 'secret' }));
    expect(await hearsOfSpentKeys(spender, listener)).toBeTruthy();
  });

  test.skipIf(!OPENSSL)('that trusts an intermediate authority, with no root beside it', async () => {
    const authority = createAuthority('root').delegate('intermediate');
    const { cert, key } = authority.issue('limits.test');
    const { grpc } = await serve({ limits, args: ['--tls-cert', cert, '--tls-key', key] });
    const tls = { ca: authority.pem.cert, serverName: 'limits.test' };
    expect(await hearsOfSpentKeys(limiterOn(grpc, { tls }), limiterOn(grpc, { tls }))).toBeTruthy();
  });

  test.skipIf(!REDIS)('that has left a replica which runs on without its store', async () => {
    const stores = await Promise.all(times(2, () => startRedis()));
    const servers = await Promise.all(
      stores.map(({ url }) => serve({ limits, args: ['--store', url], env: PATIENT })),
    );
    const direct = servers.map(({ grpc }) => limiterOn(grpc));
    for (const limiter of direct) await eventually(async () => (await limiter.take({ k: 'up' })).allowed);
    const listener = limiterOn(servers.map(({ grpc }) => grpc));
    await listener.take({ k: 'where' });
    const first = (await direct[0].peek({ k: 'where' })).remaining < 1000 ? 0 : 1;
    await hearsOfSpentKeys(direct[first], listener);
    await stores[first].stop('SIGKILL');
    await eventually(async () => (await listener.take({ k: 'moved' })).allowed);
    expect(await hearsOfSpentKeys(direct[1 - first], listener)).toBeTruthy();
  });

  test('over a Unix socket', async () => {
    const path = `${tempFile('grpc', '')}.sock`;
    await serve({ limits, args: ['--grpc-socket', path] });
    expect(await hearsOfSpentKeys(limiterOn(`unix:${path}`), limiterOn(`unix://${path}`))).toBeTruthy();
  });

  test.skipIf(!REDIS)('on another replica, and so does word that it is freed', async () => {
    const { url } = await startRedis();
    const servers = await Promise.all(
      times(2, () => serve({ limits, args: ['--store', url], env: PATIENT })),
    );
    const [spender, listener] = servers.map(({ grpc }) => limiterOn(grpc, { closeWaitWindowMs: 3_600_000 }));
    await eventually(
      async () => (await spender.take({ k: 'up' })).allowed && (await listener.take({ k: 'up' })).allowed,
    );
    const key = await hearsOfSpentKeys(spender, listener);
    expect((await listener.take(key)).allowed).toBe(false);
    await spender.refund(key, { cost: 10 });
    expect(await eventually(async () => (await listener.take(key)).allowed)).toBe(true);
  });
});

test.skipIf(!REDIS)('a lease whose reply Redis lost is not asked of another replica', async () => {
  const redis = await startRedis();
  const args = ['--store', redis.url, '--store-timeout-ms', 300];
  const servers = await Promise.all(times(2, () => serve({ limits, args })));
  const limiter = limiterOn(servers.map(({ grpc }) => grpc));
  const observer = limiterOn(servers[0].grpc);
  await eventually(async () => (await limiter.take({ k: 'up' })).allowed);
  redis.child.kill('SIGSTOP');
  const decision = await limiter.take({ k: 'a' }, { cost: 100 });
  redis.child.kill('SIGCONT');
  await command(redis, 'PING');
  expect(decision).toMatchObject({ allowed: false, source: 'fallback' });
  const look = await eventually(() =>
    observer.peek({ k: 'a' }).then((seen) => seen.source === 'server' && seen),
  );
  expect(look.remaining).toBeGreaterThanOrEqual(900);
});

test.skipIf(!REDIS)('a dead shard of a Cluster fails only its own keys, together or one by one', async () => {
  const { nodes, url } = await startCluster();
  for (const node of nodes) await command(node, 'CONFIG', 'SET', 'cluster-require-full-coverage', 'no');
  const { grpc } = await serve({ limits, args: ['--store', url], env: PATIENT });
  const limiter = limiterOn(grpc);
  const keys = times(90, (index) => ({ k: `user-${index}` }));
  const together = () => Promise.all(keys.map((key) => limiter.take(key)));
  await eventually(async () => (await together()).every(({ allowed }) => allowed));
  const lost = Number(await command(nodes[1], 'EVAL', "return #redis.call('KEYS', '*user-*:f*')", 0));
  await nodes[1].stop('SIGKILL');

  const fresh = limiterOn(grpc);
  const oneByOne = [];
  await eventually(async () => (await together()).some(({ source }) => source === 'fallback'));
  for (const key of keys) oneByOne.push(await fresh.take(key));
  for (const decisions of [oneByOne, await Promise.all(keys.map((key) => fresh.take(key)))]) {
    expect(decisions.filter(({ allowed }) => allowed)).toHaveLength(90 - lost);
    expect(decisions.filter(({ source }) => source === 'fallback')).toHaveLength(lost);
  }
  expect(lost).toBeGreaterThan(10);
});
