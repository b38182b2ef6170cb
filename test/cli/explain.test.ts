import { expect, onTestFinished, test, vi } from 'vitest';
import { explainCommand } from '../../src/cli/explain.js';
import { parseDescriptor } from '../../src/wire/descriptor-text.js';
import { runCommand } from '../rules/run-command.js';
import { scratchFolder } from '../rules/scratch-folder.js';
import { serve } from '../support/tokenwell.mjs';

const LIMITS = `domain: shop
descriptors:
  - key: user
    rate_limit: { unit: second, unit_multiplier: 10, requests_per_unit: 5, name: base }
  - key: plan
    value: gold
    descriptors:
      - key: ip
        cidr: 10.0.0.0/8
        rate_limit: { unlimited: true, replaces: [{ name: base }] }
`;

async function explain(domain, ...descriptors) {
  vi.stubEnv('TOKENWELL_CONFIG', scratchFolder({ 'a.yaml': LIMITS }));
  onTestFinished(() => vi.unstubAllEnvs());
  return (await runCommand(explainCommand(), '--domain', domain, ...descriptors)).stdout;
}

test('each descriptor gets its rule, and a replaced one says so', async () => {
  expect(await explain('shop', 'user=ada', 'plan=gold,ip=10.2.3.4')).toBe(`user=ada
  rule: user
  5 per 10 seconds (fixed_window)
  named base
  not applied in this call: replaced by the rule for plan=gold,ip=10.2.3.4
plan=gold,ip=10.2.3.4
  rule: plan=gold > ip in 10.0.0.0/8
  unlimited
  replaces base
`);
});

test.each([
  ['shops', 'user=a', 'no limit file has this domain; domains: shop'],
  ['shop', 'plan=Gold', 'nothing at the top level matches plan=Gold; there: plan=gold'],
  ['shop', 'plan=gold', 'nested under it: ip in 10.0.0.0/8'],
  ['shop', 'user=a,ip=b', 'nothing is nested under user'],
])('a miss says why: %s %s', async (domain, descriptor, reason) => {
  expect(await explain(domain, descriptor)).toContain(reason);
});

test.each([
  ['shpo', 'user=a', 'the domain shop'],
  ['billing', 'user=a', 'the domain shop'],
  ['shop', 'usr=a', 'user=a'],
  ['shop', 'pln=Gold,IP=10.0.0.1', 'plan=gold,ip=10.0.0.1'],
  ['shop', 'ip=10.0.0.1,plan=gold', 'plan=gold,ip=10.0.0.1'],
  ['shop', 'tenant=a', undefined],
  ['shop', 'plan=silver,ip=10.0.0.1', undefined],
])('for %s %s, what was probably meant is %s', async (domain, descriptor, meant) => {
  expect(/did you mean (.*)\?\n/.exec(await explain(domain, descriptor))?.[1]).toBe(meant);
});

test('with no --config it reads what serve would: the examples, or the runtime folder', async () => {
  const examples = await runCommand(explainCommand(), '--domain', 'demo', 'user=ada');
  expect(examples).toEqual({
    stdout: expect.stringContaining('rule: user'),
    stderr: expect.stringContaining('example limits'),
  });
  vi.stubEnv('RUNTIME_ROOT', scratchFolder({ 'config/shop': LIMITS }));
  onTestFinished(() => vi.unstubAllEnvs());
  expect((await runCommand(explainCommand(), '--domain', 'shop', 'user=ada')).stdout).toContain('named base');
});

test('a running server gives the same answers as its files', async () => {
  const { grpc, config } = await serve({ limits: LIMITS });
  for (const question of [
    ['user=é', 'plan=gold,ip=10.2.3.4', 'usr=a', ''],
    ['--rlqs', 'ip=10.2.3.4,plan=gold'],
  ]) {
    const ask = (...source) => runCommand(explainCommand(), ...source, '--domain', 'shop', ...question);
    const local = await ask('--config', config);
    expect(local.stdout).toContain('rule: plan=gold > ip');
    expect(await ask('--address', grpc)).toEqual(local);
  }
});

test('a descriptor may hold commas, equals signs and backslashes', () => {
  expect(parseDescriptor(String.raw`a\=b=c\,d,q=x=1,p=C:\dir\\,e=`)).toEqual([
    { key: 'a=b', value: 'c,d' },
    { key: 'q', value: 'x=1' },
    { key: 'p', value: 'C:\\dir\\' },
    { key: 'e', value: '' },
  ]);
});

test.each(['user', '=a', 'a=b,'])('"%s" is no descriptor', (text) => {
  expect(() => parseDescriptor(text)).toThrow('is not key=value');
});

test('an unlimited rule is never said to be replaced', async () => {
  const limits = `
domain: shop
descriptors:
  - { key: staff, rate_limit: { unlimited: true, name: free } }
  - { key: user, rate_limit: { unit: day, requests_per_unit: 1, replaces: [{ name: free }] } }
`;
  const flags = ['--config', scratchFolder({ 'a.yaml': limits }), '--domain', 'shop'];
  const { stdout } = await runCommand(explainCommand(), ...flags, 'staff=ada', 'user=ada');
  expect(stdout).toContain('named free');
  expect(stdout).not.toContain('not applied');
});
