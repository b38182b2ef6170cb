import { describe, expect, it } from 'vitest';
import { mapStat } from '../../../src/telemetry/mapper/mapper.js';
import { readMapper } from '../../../src/telemetry/mapper/read-mapper.js';
import { tempFile } from '../../support/processes.mjs';

const read = (content) =>
  readMapper(tempFile('mapper.yaml', typeof content === 'string' ? content : JSON.stringify(content)));
const nameOf = (mappings, stat, defaults = {}) =>
  mapStat(read({ defaults, mappings }), stat, 'counter')?.name;
const regex = (match, name, rest = {}) => ({ match, name, match_type: 'regex', ...rest });

it('a * is one whole part of a name, and the first glob that matches wins', () => {
  const mappings = [
    { match: 'a.*.*', name: 'first' },
    { match: 'a.b.*', name: 'narrow' },
  ];
  expect(['a.b.c', 'a.b', 'a.b.c.d', 'axb.c'].map((stat) => nameOf(mappings, stat))).toEqual([
    'first',
    'a_b',
    'a_b_c_d',
    'axb_c',
  ]);
  expect(nameOf(mappings, 'a.b.c', { glob_disable_ordering: true })).toBe('narrow');
});

it('every glob comes before any regular expression, which may match anywhere', () => {
  const mappings = [regex('b', 'pattern'), { match: 'a.*', name: 'glob' }];
  expect(['a.b', 'c.b.d'].map((stat) => nameOf(mappings, stat))).toEqual(['glob', 'pattern']);
});

it('a mapping can drop a stat, or apply to one type only', () => {
  expect(nameOf([regex('.', 'x', { action: 'drop' })], 'a')).toBeUndefined();
  const mapper = read({ mappings: [{ match: 'a', name: 'timed', match_metric_type: 'timer' }] });
  expect(['observer', 'counter'].map((type) => mapStat(mapper, 'a', type).name)).toEqual(['timed', 'a']);
});

it('groups fill names and labels, and a name keeps only what Prometheus allows', () => {
  const braced = (group) => `$\{${group}}`;
  const labels = { whole: '$0', joined: `${braced(1)}_x`, runOn: '$1_x', absent: '$9', named: '$tail' };
  const map = (mapping) => mapStat(read({ mappings: [{ ...mapping, labels }] }), 'a.9--é😀.z', 'counter');
  expect(map({ match: 'a.*.*', name: braced(1) + braced(2) })).toMatchObject({ name: '_9___z' });
  expect(map({ match: 'a.*.*', name: 'n' }).labels).toEqual({ joined: '9--é😀_x' });
  expect(map(regex(String.raw`\.(\d).*\.(?P<tail>\w)`, 'n')).labels).toEqual({
    whole: '.9--é😀.z',
    joined: '9_x',
    named: 'z',
  });
});

it('a timer is a summary unless the mapping or the defaults say otherwise, in either spelling', () => {
  const observe = (mapping, defaults = {}) =>
    mapStat(read({ defaults, mappings: [{ match: 'a', name: 'n', ...mapping }] }), 'a', 'observer')
      .observation;
  expect(observe({})).toEqual({ type: 'summary', quantiles: [0.5, 0.9, 0.99] });
  expect(observe({ summary_options: { quantiles: [{ quantile: 0.75, error: 0.1 }] } }).quantiles).toEqual([
    0.75,
  ]);
  expect(observe({ timer_type: 'histogram' }, { buckets: [1, 2.5] })).toEqual({
    type: 'histogram',
    buckets: [1, 2.5],
  });
  expect(
    observe({ histogram_options: { buckets: [3, '.inf'] } }, { observer_type: 'histogram' }).buckets,
  ).toEqual([3]);
});

it.each(['\r\n', '\r'])('lines may end in %j', (end) => {
  expect(read(['mappings:', '- match: a', '  name: n'].join(end)).mappings).toMatchObject([{ name: 'n' }]);
});

it('an empty file maps nothing', () => {
  expect(read('# nothing yet\n').mappings).toEqual([]);
});

describe('a mistake is named with its place', () => {
  const one = (lines) => `mappings:\n- match: a.*\n  name: n\n  ${lines}`;
  it.each([
    ['mappings: [', /mapper.yaml:1:\d+: invalid YAML/],
    ['- match: a', /:1:1: expected "mappings"/],
    ['domain: api', /:1:1: expected "mappings"/],
    ['mappings: {}', /:1:11: "mappings" must be a list/],
    ['mappings:\n- match: a', /:2:3: "name" must be given/],
    ['mappings:\n- { match: a, name: a-b }', /:2:21: "name" must be/],
    ['mappings:\n- { match: a.b*, name: n }', /:2:12: "match" must be names and \*/],
    ['mappings:\n- { match: (, name: n, match_type: regex }', /:2:12: "match" is not a usable pattern/],
    [one('action: dorp'), /:4:11: "action" cannot be "dorp"; did you mean "drop"/],
    [one('labels: { a-b: x }'), /:4:\d+: "a-b" cannot be the name of a label/],
    [one('labels: { le: x }'), /"le" cannot be the name of a label/],
    [one('buckets: [2, 1]'), /:4:12: "buckets" must be a list of numbers/],
    [one('quantiles: [{ quantile: 99 }]'), /"quantile" must be a number from 0 to 1/],
    [one('scale: fast'), /:4:10: "scale" must be a number/],
  ])('%j', (text, message) => {
    expect(() => read(text)).toThrow(message);
  });
});
