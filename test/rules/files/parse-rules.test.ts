import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { formatProblem, parseRules } from '../../../src/rules/files/load-rules.js';

const file = (body) => `domain: d\ndescriptors:\n${body}\n`;
const limited = (limit) => file(`- key: k\n  rate_limit: ${limit}`);
const ruleIn = (text) => parseRules(text).ruleSet.rules[0];
const warningsIn = (text) => parseRules(text).warnings.map(formatProblem);

function errorsIn(text) {
  try {
    parseRules(text);
  } catch (error) {
    expect(error.code).toBe('INVALID_CONFIG');
    return error.message.split('\n');
  }
  return [];
}

test.each(['007', 'true', 'No', '2.50', '0xff', '1e3', '2030-05-06', '12:30'])(
  'the value %s keeps its text',
  (value) => {
    expect(ruleIn(file(`- { key: k, value: ${value}, max_concurrent: 1 }`)).steps[0].value).toBe(value);
  },
);

test.each([
  ['2_500', 2500],
  ['0x20', 32],
  ['017', 15],
  ['0b101', 5],
  ['"40"', 40],
  ['1e3', 1000],
])('the count %s is %d', (written, requests) => {
  expect(ruleIn(limited(`{ unit: Hour, requests_per_unit: ${written} }`)).limits[0].requests).toBe(requests);
});

test('a list of limits is one rule with the names and replacements of all', () => {
  const rule = ruleIn(
    limited(`
  - { unit: second, unit_multiplier: 10, requests_per_unit: 50, algorithm: token_bucket, burst: 5, name: a, replaces: [{ name: x }] }
  - { unit: day, requests_per_unit: 900, charge_rejected: no, name: b, replaces: [{ name: x }, { name: y }] }`),
  );
  expect(rule).toMatchObject({
    names: ['a', 'b'],
    replaces: ['x', 'y'],
    limits: [
      { algorithm: 'token_bucket', windowMs: 10_000, requests: 50, capacity: 5, chargeRejected: false },
      { algorithm: 'fixed_window', windowMs: 86_400_000, capacity: 900, chargeRejected: false },
    ],
  });
});

test('months follow the calendar only when asked', () => {
  const text = limited('{ unit: month, requests_per_unit: 1 }');
  expect(ruleIn(text).limits[0].calendarMonth).toBe(false);
  expect(parseRules(text, { calendarMonths: true }).ruleSet.rules[0].limits[0].calendarMonth).toBe(true);
});

test('metadata keeps its types', () => {
  const rule = ruleIn(
    file('- { key: k, max_concurrent: 2, metadata: { a: [1.5, "2", on, ~], __proto__: x } }'),
  );
  expect(JSON.stringify(rule.metadata)).toBe('{"a":[1.5,"2",true,null],"__proto__":"x"}');
});

test('merges apply in the order written, and a rate_limit given again adds to the first', () => {
  const text = file(`- &base { key: a, rate_limit: { unit: hour, requests_per_unit: 8 } }
- { <<: *base, key: b, rate_limit: { requests_per_unit: 9 } }
- { key: lost, <<: [{ key: c }, *base] }`);
  const rules = parseRules(text).ruleSet.rules;
  expect(rules.map((rule) => `${rule.path} ${rule.limits[0].requests}`)).toEqual(['d.a 8', 'd.b 9', 'd.c 8']);
  expect(warningsIn(text)).toEqual([expect.stringContaining('5:5: "key" is overridden')]);
});

test('brackets and quotes may continue on a line with too little indentation', () => {
  const text = file(
    '- key: "a\nb"\n  rate_limit: {\nunit: hour,\nrequests_per_unit: 3\n}\n- key: c\n  max_concurrent: 1',
  );
  expect(parseRules(text).ruleSet.rules.map((rule) => rule.path)).toEqual(['d.a b', 'd.c']);
});

test('what follows a bracket with too little indentation keeps its own indentation and its place', () => {
  const text = file(
    `- key: 'it''s\n]'\n  rate_limit: {\nunit: day }\n- key: |-\n    [ "x\n  value: p\n    "q\n  max_concurrent: 1`,
  );
  expect(parseRules(text).ruleSet.rules.map((rule) => rule.path)).toEqual(["d.it's ]", 'd.[ "x_p "q']);
  expect(warningsIn(text)).toContainEqual(expect.stringMatching(/^limits.yaml:5:15: this limit has no/));
});

test('misplaced, repeated and missing keys load, with a warning each', () => {
  const text = file('- key: j\n  key: k\n  rate_limit:\n    unit: day\n    shadow_mode: true');
  expect(ruleIn(text)).toMatchObject({ path: 'd.k', shadowMode: false, limits: [{ requests: 0 }] });
  expect(warningsIn(text)).toEqual([
    'limits.yaml:4:3: "key" is repeated; the last one wins',
    'limits.yaml:6:5: this limit has no "requests_per_unit", so every request is denied',
    'limits.yaml:7:5: "shadow_mode" is ignored here; it belongs in a descriptor',
  ]);
});

test('every error is reported at once, in order, with suggestions', () => {
  const text = file(`- key: a
  rate_limit: { unit: minutes, requests_per_unit: many }
- key: b
  ratelimit: {}
- key: c
- key: c`);
  expect(errorsIn(text)).toEqual([
    'limits.yaml:4:23: unknown unit "minutes"; did you mean "minute"?',
    'limits.yaml:4:51: "requests_per_unit" must be a whole number, not "many"',
    'limits.yaml:6:3: unknown key "ratelimit"; did you mean "rate_limit"?',
    'limits.yaml:8:3: descriptor "c" is already defined at limits.yaml:7:3',
  ]);
});

test.each([
  ['needs a "unit"', limited('{ requests_per_unit: 1 }')],
  ['from 0 to 4294967295', limited('{ unit: day, requests_per_unit: 4294967296 }')],
  ['not -1', limited('{ unit: day, requests_per_unit: -1 }')],
  ['no separators', limited('{ unit: day, requests_per_unit: 1.000 }')],
  ['cannot have "unit"', limited('{ unit: day, unlimited: true }')],
  ['needs "algorithm: token_bucket"', limited('{ unit: day, requests_per_unit: 1, burst: 2 }')],
  ['never refill', limited('{ unit: day, algorithm: token_bucket, burst: 2 }')],
  ['did you mean "token_bucket"', limited('{ unit: day, algorithm: token-bucket }')],
  ['at most 100 years', limited('{ unit: year, unit_multiplier: 101 }')],
  ['share one counter', limited('[{ unit: minute }, { unit: second, unit_multiplier: 60 }]')],
  ['one of several', limited('[{ unit: minute }, { unlimited: true }]')],
  ['replace itself', limited('{ unit: day, name: n, replaces: [{ name: n }] }')],
  ['needs a "key"', file('- value: v')],
  ['not both', file('- { key: k, value: v, cidr: 10.0.0.0/8 }')],
  ['not a range', file('- { key: k, cidr: 10.0.0.0/33 }')],
  ['already defined', file('- { key: k, cidr: 10.0.0.0/8 }\n- { key: k, cidr: "::ffff:10.0.0.0/104" }')],
  ['"share_threshold" needs', file('- { key: k, value: v, share_threshold: true }')],
  ['from 1 to', file('- { key: k, max_concurrent: 0 }')],
  ['"burst" belongs under "rate_limit"', file('- { key: k, burst: 3 }')],
  ['needs quotes', file('- { key: k, value: *.png }')],
  ['no such anchor', file('- &a { key: k, descriptors: [*a] }')],
  ['a tab as indentation', file('- key: k\n\tvalue: v')],
  ['a no-break space', 'domain:\u00a0d\ndescriptors: []'],
  ['"domain" is missing', 'descriptors: []'],
  ['the file is empty', '# nothing\n'],
  ['under "ratelimit.config"', 'replicaCount: 2\nratelimit:\n  config:\n    domain: d'],
  ['Helm template', 'domain: {{ .Values.domain }}'],
  ['no ConfigMap in it', 'apiVersion: v1\nkind: Service'],
  ['larger than 8 MiB', `#${'x'.repeat(8 * 1024 * 1024)}`],
  ['nested more than 200', '['.repeat(100_000)],
  [
    'aliases expand',
    Array.from({ length: 40 }, (_, i) => `x-${i}: &a${i} [${i ? `*a${i - 1}, *a${i - 1}` : 1}]`).join('\n'),
  ],
])('a bad file is refused with: %s', (cause, text) => {
  expect(errorsIn(text)).toContainEqual(expect.stringContaining(cause));
});

test('an error inside a ConfigMap points into the manifest', () => {
  const manifest = 'kind: ConfigMap\ndata:\n  a.yaml: |\n\n    domain: d\n    descriptors:\n    - kye: k\n';
  expect(errorsIn(manifest)).toEqual(['limits.yaml:7:7: unknown key "kye"; did you mean "key"?']);
});

test('twenty thousand rules load, and the last one matches', () => {
  const lines = Array.from({ length: 20_000 }, (_, i) => `- { key: k, value: v${i}, rate_limit: *limit }`);
  const { ruleSet } = parseRules(
    `x-limit: &limit { unit: day, requests_per_unit: 1 }\n${file(lines.join('\n'))}`,
  );
  expect(ruleSet.match('d', [{ key: 'k', value: 'v19999' }])?.path).toBe('d.k_v19999');
});

test("the manual's examples load without a warning", () => {
  const page = readFileSync(new URL('../../../docs/limit-files.md', import.meta.url), 'utf8');
  const examples = [...page.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text);
  expect(examples.map(warningsIn)).toEqual([[], []]);
});
