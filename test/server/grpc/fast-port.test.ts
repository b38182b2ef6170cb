import { expect, test } from 'vitest';
import { createLimiter } from '../../../src/sdk/index.js';
import { createAuthority, OPENSSL } from '../../support/certificates.mjs';
import { awayFromEdge } from '../../support/processes.mjs';
import { callOf, connect, descriptor } from '../../support/rls-client.js';
import { serve } from '../../support/tokenwell.mjs';

const limits = 'domain: d\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 10 } }]';
const call = callOf('d', descriptor({ user: 'ada' }));

test('the fast port shares the budget, the token and the metrics of the gRPC port', async () => {
  await awayFromEdge(86_400_000);
  const token = 'secret';
  const server = await serve({ limits, args: ['--fast-port', 0, '--token', token] });
  const clients = [connect(server.grpc, { token }), connect(server.fast, { token }), connect(server.fast)];
  await expect(clients[2].decide(call)).rejects.toMatchObject({ code: 'UNAUTHENTICATED' });
  await clients[0].decide(call);
  expect((await clients[1].decide(call)).statuses[0].remaining).toBe(8);
  const metrics = await fetch(`http://${server.debug}/metrics`, {
    headers: { authorization: `Bearer ${token}` },
  });
  expect(await metrics.text()).toMatch(/total_hits\{.*\} 2\n.*tokenwell_fast_port_connections 2\n/s);
  for (const client of clients) client.close();
});

test('an SDK that is given the fast port can prefetch and wait there', async () => {
  const server = await serve({ limits, args: ['--fast-port', 0, '--no-fast-path'] });
  const limiter = createLimiter({ address: server.fast, domain: 'd', timeoutMs: 20_000 });
  expect(await limiter.run({ user: 'ada' }, () => 'ran')).toBe('ran');
  expect(await limiter.take({ user: 'ada' })).toMatchObject({ allowed: true, source: 'server' });
  await limiter.close();
});

test.skipIf(!OPENSSL)('it is refused where it would sidestep TLS', async () => {
  const { cert, key } = createAuthority('test').issue('localhost');
  await expect(serve({ args: ['--fast-port', 0, '--tls-cert', cert, '--tls-key', key] })).rejects.toThrow(
    'sidestep the TLS',
  );
});
