import fc from 'fast-check';
import { expect, test } from 'vitest';
import { clientAddress } from '../../src/sdk/index.js';
import { createFleet, passes, rule, times } from '../support/fleet.js';

const SPELLINGS = {
  '203.0.113.7': [
    '203.0.113.7:52100',
    ' 203.0.113.7 ',
    '::ffff:203.0.113.7',
    '::FFFF:cb00:7107',
    '::ffff:203.0.113.7:80',
    '[::ffff:203.0.113.7]:443',
    '64:ff9b::203.0.113.7',
    '198.51.100.1, junk,203.0.113.7:1',
    `${'1.1.1.1, '.repeat(9999)}203.0.113.7`,
    ['198.51.100.1', '198.51.100.2, 203.0.113.7'],
  ],
  '2001:db8:0:100::': [
    '2001:db8:0:1ab::5',
    '2001:0DB8:0000:01FF:ffff:ffff:ffff:ffff',
    '[2001:db8:0:100::1]',
    '[2001:db8:0:1cd::9%eth0]:443',
    '2001:db8:0:100::1:52100',
    '2001:db8:0:100:1:2:3:4:80',
  ],
  '2001:db8:0:200::': ['2001:db8:0:200::1'],
  'fe80::': ['fe80::1%eth0', 'fe80::2%25en-0.1', 'fe80::3%eth0:52100'],
  unknown: [
    undefined,
    null,
    '',
    [],
    7,
    {},
    'localhost:80',
    '10.1',
    '010.0.0.1',
    '256.0.0.1',
    '1.2.3.4,',
    '[::1',
    '1.2.3.4/8',
    ':'.repeat(1e6),
  ],
};

test.each(Object.entries(SPELLINGS))('every spelling of %s gives that key', (key, spellings) => {
  expect([key, ...spellings].map((text) => clientAddress(text))).toEqual(
    Array(spellings.length + 1).fill(key),
  );
});

test('ten addresses of one network share a budget, under a cidr rule too', async () => {
  const { limiter, settle } = createFleet([rule(3, 'day', {}, { cidr: '2001:db8::/32' })]);
  const client = limiter();
  const takes = times(10, (index) => client.take({ k: clientAddress(`2001:db8:0:${index}::${index}`) }));
  expect(passes(await settle(Promise.all(takes)))).toBe(3);
});

test('the size of a network can be set', () => {
  const keys = [48, 60, 64, 128].map((ipv6Prefix) => clientAddress('2001:db8:1:2ff::9', { ipv6Prefix }));
  expect(keys).toEqual(['2001:db8:1::', '2001:db8:1:2f0::', '2001:db8:1:2ff::', '2001:db8:1:2ff::9']);
  for (const options of [64, { ipv6Prefix: 0 }, { ipv6Prefix: 129 }, { ipv6Prefix: '64' }])
    expect(() => clientAddress('203.0.113.7', options)).toThrow('ipv6Prefix');
});

test('no text throws, and a key is its own key', () => {
  const nearMiss = fc.string({ unit: fc.constantFrom(...'01f:.[]%, ', '::', '1.2.3.4', 'ffff') });
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.ipV6(), fc.ipV4Extended(), nearMiss), (text) => {
      const key = clientAddress(text);
      expect(clientAddress(key)).toBe(key);
    }),
    { seed: 1, numRuns: 3000 },
  );
});
