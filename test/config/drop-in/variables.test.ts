// Keeps the tables in docs/drop-in.md and docs/server.md in step with the code.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { expect, test } from 'vitest';
import { UNSUPPORTED } from '../../../src/config/drop-in/unsupported.js';
import { addServeFlags } from '../../../src/config/values.js';
import { settingsOf } from '../../support/settings.js';
import { ROOT } from '../../support/tools.mjs';

const page = (name) => readFileSync(join(ROOT, 'docs', name), 'utf8').replace(/ +/g, ' ');
const rows = [
  ...page('drop-in.md').matchAll(/^\| (`.*?`) \| (honoured|not needed|unsupported) \|/gm),
].flatMap(([, names, support]) => names.match(/\w+/g).map((name) => ({ name, support })));
const listedAs = (wanted) => rows.flatMap(({ name, support }) => (support === wanted ? [name] : [])).sort();

/** Tokenwell's own, and those of the system and of libraries. */
const NOT_THE_REFERENCES = /^(TOKENWELL|SSL_CERT|OTEL|NODE|GRPC_DEFAULT)_/;
const ON = [
  'REDIS_TLS',
  'REDIS_PERSECOND',
  'TRACING_ENABLED',
  'USE_PROMETHEUS',
  'CONFIG_GRPC_XDS_SERVER_USE_TLS',
];
const SET_UPS = [
  {},
  {
    CONFIG_TYPE: 'GRPC_XDS_SOTW',
    USE_DOG_STATSD: 'true',
    ...Object.fromEntries(ON.map((name) => [name, 'true'])),
  },
];

test("the table has the reference's 134 settings and its StatsD library's one, each once", () => {
  const names = rows.map(({ name }) => name);
  expect(new Set(names).size).toBe(names.length);
  expect(names).toEqual(
    expect.arrayContaining([
      'STATSD_PROTOCOL',
      'USE_CALENDAR_MONTH_RATE_LIMIT',
      'LIMIT_REQUEST_HEADERS_ENABLED',
    ]),
  );
  expect(names).toHaveLength(135);
});

test('the variables listed as honoured are exactly those that become settings', () => {
  const read = new Set();
  for (const env of SET_UPS) {
    const get = (target, name) => read.add(name) && target[name];
    settingsOf(new Proxy(env, { get }), '--drop-in');
  }
  const used = [...read].filter((name) => !UNSUPPORTED.has(name) && !NOT_THE_REFERENCES.test(name));
  expect(used.sort()).toEqual(listedAs('honoured'));
});

test('those listed as unsupported are reported when set, and those not needed are not', () => {
  const env = Object.fromEntries(
    [...listedAs('unsupported'), ...listedAs('not needed')].map((name) => [name, '1']),
  );
  const reported = settingsOf(env).notices.map((notice) => notice.replace(/ is unsupported.*/, ''));
  expect(reported.sort()).toEqual(listedAs('unsupported'));
});

test("the server's page lists exactly its flags", () => {
  const [, section] = /## Flags(.*?)\n## /s.exec(page('server.md'));
  const listed = [...section.matchAll(/^\| (`.*?) \|/gm)].flatMap(([, cell]) => cell.match(/--[a-z-]+/g));
  expect(listed.sort()).toEqual(
    addServeFlags(new Command())
      .options.map(({ long }) => long)
      .sort(),
  );
});
