import { mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { awayFromEdge, eventually, freePort, start, tempFile, tempFolder } from '../support/processes.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { CLI, portOf, serve, tokenwell } from '../support/tokenwell.mjs';

const daily = (limit) =>
  `domain: test\ndescriptors: [{ key: k, rate_limit: { unit: day, requests_per_unit: ${limit} } }]\n`;

beforeAll(() => awayFromEdge(86_400_000, 60_000));

test.each(['serve', 'call', 'wait', 'simulate'])('%s has help', async (command) => {
  expect(await tokenwell(command, '--help')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`Usage: tokenwell ${command}`),
  });
});

describe('serve', () => {
  test('says when it serves the example limits, and names a port that is taken', async () => {
    const { stdout, grpc } = await serve();
    expect(stdout).toContain('example limits');
    await expect(serve({ args: ['--grpc-port', portOf(grpc)] })).rejects.toThrow(/cannot listen.*EADDRINUSE/);
  });

  test('does not start on a bad file', async () => {
    const path = tempFile('bad.yaml', 'domain: test\ndescriptor: []\n');
    expect(await tokenwell('serve', '--config', path)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`${path}:2:1: `),
    });
  });

  test("follows a ConfigMap's symlink swap, keeps usage, and keeps the last good limits through a bad one", async () => {
    const mount = tempFolder();
    const publish = (version, text) => {
      mkdirSync(join(mount, version));
      writeFileSync(join(mount, version, 'limits.yaml'), text);
      symlinkSync(version, join(mount, '..data_tmp'));
      renameSync(join(mount, '..data_tmp'), join(mount, '..data'));
    };
    publish('..1', daily(10));
    symlinkSync('..data/limits.yaml', join(mount, 'limits.yaml'));
    const server = await serve({ args: ['--config', mount] });
    const client = connect(server.grpc);
    const left = async (cost) =>
      (await client.decide(callOf('test', descriptor({ k: 'a' }, { cost })))).statuses[0].remaining;
    expect(await left(4)).toBe(6);
    publish('..2', daily(100));
    await eventually(async () => (await left(0)) === 96);
    publish('..3', daily('many'));
    await eventually(() => server.stderr.includes('limits.yaml:2:'));
    expect(await left(1)).toBe(95);
    client.close();
  });

  test('refuses an oversized message, and carries on', async () => {
    const client = connect((await serve({ limits: daily(10) })).grpc);
    const decide = (length) => client.decide(callOf('test', descriptor({ k: 'x'.repeat(length) })));
    await expect(decide(17 * 1024 * 1024)).rejects.toThrow('the message is over 16777216 bytes');
    expect((await decide(8 * 1024 * 1024)).statuses[0].remaining).toBe(9);
    client.close();
  });
});

describe('against a running server', () => {
  let at;
  beforeAll(async () => {
    at = ['--address', (await serve({ limits: daily(2) })).grpc, '--domain', 'test'];
  });

  test('call spends, refunds, and exits 2 when over the limit', async () => {
    expect(await tokenwell('call', ...at, '--cost', '3', 'k=a', 'other=b')).toMatchObject({
      code: 2,
      stdout: expect.stringContaining('other=b: OK, no limit'),
    });
    expect(await tokenwell('call', ...at, '--cost', '2', '--refund', 'k=a')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('1 left of 2 per day'),
    });
  });

  test("wait runs the command with its own flags, and exits with the command's status", async () => {
    expect(
      await tokenwell('wait', ...at, 'k=b', '--', 'sh', '-c', 'echo "$0"; exit 7', '--cost'),
    ).toMatchObject({ code: 7, stdout: '--cost\n' });
    expect((await tokenwell('wait', ...at, 'k=b', '--', join(tempFolder(), 'missing'))).code).toBe(127);
    const late = await tokenwell('wait', ...at, '--max-wait-ms', '5000', 'k=b', '--', 'echo', 'ran');
    expect(late).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('longer than') });
  });

  test('wait takes a bucket instead of descriptors', async () => {
    const bucket = ['--bucket', 'mail', '--max-tokens', '2', '--refill-period-ms', '1000'];
    expect((await tokenwell('wait', ...at, ...bucket, '--cost', '2')).code).toBe(0);
    expect((await tokenwell('wait', ...at, ...bucket, '--cost', '3')).stderr).toContain('can never fit');
    expect((await tokenwell('wait', ...at, '--bucket', 'mail')).stderr).toContain('--max-tokens');
  });
});

test('call fails when no server answers, and wait holds on until one does', async () => {
  const port = await freePort();
  const at = ['--address', `127.0.0.1:${port}`, '--domain', 'test', 'k=a'];
  expect(await tokenwell('call', ...at)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('ECONNREFUSED'),
  });
  const waiting = start(process.execPath, [CLI, 'wait', ...at]);
  await waiting.until(() => waiting.stderr.includes('trying again'));
  await serve({ limits: daily(1), args: ['--grpc-port', port] });
  expect(await waiting.exited).toBe(0);
});

describe('simulate', () => {
  const flags = [
    '--rate',
    '20',
    '--latency-ms',
    '200',
    '--requests',
    '120,60',
    '--duration-s',
    '5',
    '--poisson',
  ];

  test('gives the same table for the same seed, and a plot of each strategy', async () => {
    const svg = join(tempFolder(), 'plot.svg');
    const [first, again, other] = await Promise.all(
      [['--svg', svg], [], ['--seed', '2']].map((more) => tokenwell('simulate', ...flags, ...more)),
    );
    expect(first.stdout).toMatch(
      /exact +classic +adaptive\nclient +requests( +passed +refused){3}\n1( +\d+){7}\n2( +\d+){7}\nall/,
    );
    expect([again.stdout === first.stdout, other.stdout === first.stdout]).toEqual([true, false]);
    expect(readFileSync(svg, 'utf8').match(/<polyline points="[\d., ]+"/g)).toHaveLength(4);
  });

  test('runs a named scenario, and lists them when given nothing', async () => {
    expect((await tokenwell('simulate', 'tiny')).stdout).toMatch(/all +40 +5 +35 +40 +0 +4 +36/);
    expect(await tokenwell('simulate')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('cold-keys'),
    });
  });
});
