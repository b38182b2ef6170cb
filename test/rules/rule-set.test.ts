import { BlockList } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildRuleSet } from '../../src/rules/build-rule-set.js';
import { RuleSet } from '../../src/rules/rule-set.js';
import { parseDescriptor } from '../../src/wire/descriptor-text.js';

const limits = [{ unit: 'minute', requestsPerUnit: 4 }];
const build = (descriptors) => buildRuleSet([{ domain: 'd', descriptors }]).ruleSet;

function matcher(...descriptors) {
  const ruleSet = build(descriptors.map((descriptor) => ({ limits, ...descriptor })));
  return (text) => ruleSet.match('d', parseDescriptor(text))?.path;
}

test('the order is exact value, narrowest range, first pattern, key alone', () => {
  const match = matcher(
    { key: 'ip' },
    { key: 'ip', value: '1*' },
    { key: 'ip', value: '11.*' },
    { key: 'ip', cidr: '10.0.0.0/8' },
    { key: 'ip', cidr: '10.1.0.0/16' },
    { key: 'ip', value: '10.1.0.9' },
  );
  expect(match('ip=10.1.0.9')).toBe('d.ip_10.1.0.9');
  expect(match('ip=10.1.0.8')).toBe('d.ip_10.1.0.0/16');
  expect(match('ip=10.2.0.8')).toBe('d.ip_10.0.0.0/8');
  expect(match('ip=11.2.0.8')).toBe('d.ip_1*');
  expect(match('ip=11.*')).toBe('d.ip_11.*');
  expect(match('ip=9.9.9.9')).toBe('d.ip');
  expect(match('ip=')).toBe('d.ip');
});

test('ranges cover IPv6, and an IPv4-mapped address is its IPv4 address', () => {
  const match = matcher(
    { key: 'ip', cidr: '::/0' },
    { key: 'ip', cidr: '2001:db8::/32' },
    { key: 'ip', cidr: '::ffff:192.0.2.0/120' },
  );
  expect(match('ip=2001:DB8::7%eth0')).toBe('d.ip_2001:db8::/32');
  expect(match('ip=2001:db9::7')).toBe('d.ip_::/0');
  for (const address of ['192.0.2.5', '::ffff:192.0.2.5', '::ffff:c000:205']) {
    expect(match(`ip=${address}`)).toBe('d.ip_::ffff:192.0.2.0/120');
  }
  for (const other of ['192.0.3.5', '192.0.2', '192.0.2.05', '192.0.2.256', '192.0.2.5.1', ':::', '']) {
    expect(match(`ip=${other}`)).toBeUndefined();
  }
});

test("range membership agrees with Node's BlockList", () => {
  const dotted = (n) => [24, 16, 8, 0].map((shift) => (n >>> shift) & 255).join('.');
  const agrees = (base, prefix, flippedBit) => {
    const address = dotted(base ^ (1 << flippedBit));
    const list = new BlockList();
    list.addSubnet(dotted(base), prefix);
    const found = matcher({ key: 'ip', cidr: `${dotted(base)}/${prefix}` })(`ip=${address}`);
    expect(found !== undefined).toBe(list.check(address));
  };
  fc.assert(fc.property(fc.integer(), fc.nat(32), fc.nat(31), agrees), { seed: 7, numRuns: 300 });
});

test('a star in the key spans key and value, and keeps its place in file order', () => {
  const match = matcher({ key: 'org', value: 'a*' }, { key: 'org*' }, { key: 'org', value: 'b*' });
  expect(['org=a1', 'org=b1', 'orgid=x', 'or=g'].map(match)).toEqual([
    'd.org_a*',
    'd.org*',
    'd.org*',
    undefined,
  ]);
});

test('an underscore never joins a key to a value', () => {
  expect(matcher({ key: 'user_id' })('user=id')).toBeUndefined();
  expect(matcher({ key: 'user', value: '*' })('user_id=1')).toBeUndefined();
  const ruleSet = build([
    { key: 'a', value: 'b_c', limits },
    { key: 'a_b', value: 'c', limits },
  ]);
  expect(ruleSet.match('d', parseDescriptor('a=b_c'))).toBe(ruleSet.rules[0]);
  expect(ruleSet.match('d', parseDescriptor('a_b=c'))).toBe(ruleSet.rules[1]);
});

test('values match as bytes', () => {
  const ruleSet = build([{ key: 'city', value: 'Köln', limits }]);
  expect(ruleSet.match('d', parseDescriptor('city=Köln'))?.path).toBe('d.city_Köln');
  expect(ruleSet.match('d', [{ key: 'city', value: 'K\xf6ln' }])).toBeUndefined();
});

test.each([
  ['org=x,team=y', 'matched'],
  ['org=vip,team=y', 'no_match'],
  ['org=x,team=y,user=z', 'too_many_entries'],
  ['org=x', 'too_few_entries'],
  ['org=vip,bot=y', 'no_limit'],
  ['', 'no_entries'],
])('depth is exact and nothing is retried: "%s" is %s', (text, outcome) => {
  const ruleSet = build([
    { key: 'org', descriptors: [{ key: 'team', limits }] },
    { key: 'org', value: 'vip', limits, descriptors: [{ key: 'bot' }] },
  ]);
  const entries = parseDescriptor(text);
  const rule = outcome === 'matched' ? ruleSet.rules[0] : undefined;
  expect(ruleSet.explain('d', entries)).toMatchObject({ outcome, rule });
  expect(ruleSet.match('d', entries)).toBe(rule);
});

test('the empty set knows no domain', () => {
  expect(RuleSet.empty.hasDomain('d')).toBe(false);
  expect(RuleSet.empty.explain('d', []).outcome).toBe('unknown_domain');
});
