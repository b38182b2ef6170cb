import { beforeAll, expect, test } from 'vitest';
import { serve, tokenwell } from '../support/tokenwell.mjs';

const limits = `domain: demo
descriptors:
  - { key: user, rate_limit: { unit: day, requests_per_unit: 5, name: base } }
  - { key: staff, rate_limit: { unlimited: true, replaces: [{ name: base }] } }
  - { key: banned, rate_limit: { unit: day, requests_per_unit: 0 } }
`;

let call;
beforeAll(async () => {
  const { grpc } = await serve({ limits });
  call = (...args) => tokenwell('call', '--address', grpc, ...args);
});

test.each([
  ['dmeo', ['user=ada'], 'no limit file has this domain; domains: demo; did you mean the domain demo?'],
  [
    'demo',
    ['usr=ada'],
    'nothing at the top level matches usr=ada; there: user, staff, banned; did you mean user=ada?',
  ],
  ['demo', ['user=ada', 'staff=ada'], 'the rule user is replaced by another of this call'],
])('a call to %s with %j says why no limit applies', async (domain, descriptors, reason) => {
  const { code, stdout } = await call('--domain', domain, ...descriptors);
  expect([code, stdout.split('\n')[1]]).toEqual([0, `  ${descriptors[0]}: OK, no limit applies: ${reason}`]);
});

test('--json prints the verdict, and the exit code still tells it', async () => {
  const { code, stdout } = await call('--domain', 'demo', '--json', 'banned=a', 'staff=a', 'usr=a');
  const limit = { requests: 0, windowMs: 86_400_000 };
  expect(code).toBe(2);
  expect(JSON.parse(stdout)).toEqual({
    code: 'OVER_LIMIT',
    statuses: [
      { descriptor: 'banned=a', code: 'OVER_LIMIT', limit, remaining: 0, resetMs: expect.any(Number) },
      { descriptor: 'staff=a', code: 'OK', unlimited: true },
      { descriptor: 'usr=a', code: 'OK', reason: expect.stringContaining('did you mean user=a?') },
    ],
  });
});
