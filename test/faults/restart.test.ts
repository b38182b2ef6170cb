import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { eventually, tempFile, tempFolder } from '../support/processes.mjs';
import { admittedOf, closeClients, metricOf, replica } from './traffic.js';

afterAll(closeClients);

test('after SIGTERM under load, every answered call is still counted', async () => {
  const flags = ['--state-file', join(tempFolder(), 'state'), '--state-interval-ms', 600_000];
  const server = await replica(flags);
  let passed = 0;
  const caller = async () => {
    while (await server.call({ plenty: 'ada' })) if (++passed === 300) server.stop();
  };
  await Promise.allSettled(Array.from({ length: 16 }, caller));
  expect(await server.exited).toBe(0);
  expect(await (await replica(flags)).used('ada')).toBe(passed);
});

test('after SIGKILL, what the last interval saved is still counted', async () => {
  const path = join(tempFolder(), 'state');
  const flags = ['--state-file', path, '--state-interval-ms', 20];
  const server = await replica(flags);
  await server.call({ plenty: 'ada' }, 7);
  await eventually(() => readFileSync(path).includes('plenty=ada'));
  await server.stop('SIGKILL');
  expect(await (await replica(flags)).used('ada')).toBe(7);
});

test('a damaged state file is reported, and the server starts', async () => {
  const server = await replica(['--state-file', tempFile('state', 'tokenwell-state 1\nbroken')]);
  await server.until(() => (server.stdout + server.stderr).includes('state.damaged-'));
  expect(await server.used('ada')).toBe(0);
});

test('--max-keys holds under a flood, counts evictions, and frees no caller who is over', async () => {
  const server = await replica(['--max-keys', 50]);
  expect(await admittedOf(5, [server.call], { few: 'greedy' })).toBe(2);
  let next = 0;
  await admittedOf(1000, [() => server.call({ few: `flood-${next++}` })]);
  expect((await server.call({ few: 'greedy' })).over).toBe(true);
  expect(await metricOf(server, 'store_keys')).toBe(50);
  expect(await metricOf(server, 'key_evictions')).toBe(951);
});
