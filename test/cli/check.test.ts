import { expect, onTestFinished, test, vi } from 'vitest';
import { parse } from 'yaml';
import { checkCommand } from '../../src/cli/check.js';
import { parseRules } from '../../src/rules/files/load-rules.js';
import { runCommand } from '../rules/run-command.js';
import { scratchFolder } from '../rules/scratch-folder.js';

const CLEAN = `domain: café
descriptors:
  - key: user
    rate_limit: { unit: minute, requests_per_unit: 30 }
  - key: user
    value: root
`;
const check = (content, ...flags) =>
  runCommand(checkCommand(), scratchFolder({ 'a.yaml': content }), ...flags);
const utf16 = (text) => Buffer.from(text, 'utf16le');

test('--json prints the rules as understood, exemptions included', async () => {
  const limit = { algorithm: 'fixed_window', requests: 30, window_seconds: 60, charge_rejected: true };
  const rules = [
    { match: [{ key: 'user', kind: 'any' }], limits: [limit] },
    { match: [{ key: 'user', kind: 'exact', value: 'root' }], limits: [] },
  ];
  expect(JSON.parse((await check(CLEAN, '--json')).stdout)).toEqual({ domains: [{ domain: 'café', rules }] });
});

test.each([
  ['a byte-order mark', `\ufeff${CLEAN}`],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['UTF-16LE', utf16(`\ufeff${CLEAN}`)],
  ['UTF-16BE with no mark', utf16(CLEAN).swap16()],
  ['empty documents', `---\n---\n${CLEAN}---\n`],
  ['capitals and quotes', CLEAN.replace('minute', 'MINUTE').replace('30', '"30"')],
  ['a null limit', `${CLEAN}    rate_limit: null\n`],
  ['an anchor', `x-unit: &unit minute\n${CLEAN.replace('minute', '*unit')}`],
  ['JSON', JSON.stringify(parse(CLEAN), null, '\t')],
  ['a manifest', `kind: Service\n---\nkind: ConfigMap\ndata:\n  a.yaml: |\n${CLEAN.replace(/^/gm, '    ')}`],
  ['a List', JSON.stringify({ kind: 'List', items: [{ kind: 'ConfigMap', data: { a: CLEAN } }] })],
])('a file with %s reads as its clean twin', async (_form, content) => {
  expect(await check(content, '--json')).toEqual(await check(CLEAN, '--json'));
});

test('the summary goes to stdout and warnings to stderr', async () => {
  const { stdout, stderr } = await check(`${CLEAN}    unit: day\n`);
  expect(stdout).toBe('OK: 1 rule in 1 domain, from 1 file, with 1 warning\n');
  expect(stderr).toMatch(/a\.yaml:7:5: warning: "unit" is ignored/);
});

test('a second document is read, and may add to a domain only with --merge-domains', async () => {
  const text = `${CLEAN}---\n${CLEAN.replaceAll('user', 'team')}`;
  await expect(check(text)).rejects.toMatchObject({ code: 'INVALID_CONFIG' });
  expect((await check(text, '--merge-domains')).stdout).toContain('2 rules in 1 domain');
});

test('what is skipped in a folder is named, and --drop-in reads it as the server would', async () => {
  const folder = scratchFolder({ 'a.yaml': CLEAN, 'sub/b.yaml': 'domain: [', notes: 'domain: [' });
  const { stdout, stderr } = await runCommand(checkCommand(), folder);
  expect(stdout).toContain('from 1 file, with 2 warnings');
  expect(stderr).toMatch(
    /notes: warning: skipped: its name.*\n.*sub: warning: skipped: it is a subfolder\n.*--drop-in/,
  );
  await expect(runCommand(checkCommand(), '--drop-in', folder)).rejects.toThrow(
    /notes:1:.*\n.*sub.b\.yaml:1:/,
  );
});

test('with no path it checks what serve would read, but never the examples', async () => {
  await expect(runCommand(checkCommand())).rejects.toThrow('name a limit file');
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv(
    'RUNTIME_ROOT',
    scratchFolder({ 'config/a': CLEAN, 'config.b.yaml': CLEAN.replaceAll('user', 'team') }),
  );
  vi.stubEnv('MERGE_DOMAIN_CONFIG', 'true');
  vi.stubEnv('PORT', 'of no concern');
  expect((await runCommand(checkCommand())).stdout).toBe('OK: 2 rules in 1 domain, from 2 files\n');
});

test('wherever a tab indents a line, the first error names that line and the tab', () => {
  const lines = `domain: d
descriptors:
  - key: plan
    value: free

    # nested
    descriptors:
      - key: user
        rate_limit:
          unit: minute
          requests_per_unit: 5
      - key: path
        value: "/a"
        rate_limit: { unit: day, requests_per_unit: 1 }
  - key: ip
    shadow_mode: true`.split('\n');
  const ways = [
    (line) => line.replace(/^ */, '\t'),
    (line) => `\t${line}`,
    (line) => line.replace(/^( *) {2}/, '$1\t'),
  ];
  const causes = lines.flatMap((line, index) =>
    ways.flatMap((indent) => {
      if (index === 0 || !/^ *[\w-]/.test(line) || indent(line) === line) return [];
      try {
        parseRules(lines.with(index, indent(line)).join('\n'));
        return [`${JSON.stringify(indent(line))} passed`];
      } catch ({ problems: [first] }) {
        return [first.line === index + 1 ? first.cause : `${JSON.stringify(indent(line))}: ${first.cause}`];
      }
    }),
  );
  expect(new Set(causes)).toEqual(new Set(['invalid YAML: a tab as indentation; use spaces']));
});

const ENVOY = `static_resources:
  listeners:
    - typed_config: { domain: café, rate_limit_service: {} }
`;
const under = (key, text) => `${key}\n${text.replace(/^(?=.)/gm, '  ')}`;

test.each(['', ' |'])(
  "in Helm values with Envoy's config and the limits%s, it points at the limits",
  async (style) => {
    const values = [
      under('ingress:', 'domain: example.com\n'),
      under('envoy:', under(`config:${style}`, ENVOY)),
      under('ratelimit:', under(`config:${style}`, CLEAN)),
    ];
    await expect(check(values.join(''))).rejects.toThrow(
      /a\.yaml:9:3: .*Helm values.*under "ratelimit\.config"/,
    );
  },
);

test("a ConfigMap's entry with Envoy's config is skipped", async () => {
  const data = `${under('envoy.yaml: |', ENVOY)}${under('limits.yaml: |', CLEAN)}`;
  const { stdout, stderr } = await check(`kind: ConfigMap\n${under('data:', data)}`);
  expect([stdout, stderr]).toEqual([
    expect.stringContaining('1 rule'),
    expect.stringContaining("Envoy's config"),
  ]);
});
