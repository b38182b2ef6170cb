import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { env, pack, succeed } from '../support/packed.mjs';
import { start, tempFolder } from '../support/processes.mjs';
import { FREE_PORTS, listening } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

/** A repository of the files as they are now, with nothing built or installed. */
let source;
beforeAll(async () => {
  source = tempFolder();
  const files = await succeed(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\n').filter((name) => name && existsSync(join(ROOT, name))))
    cpSync(join(ROOT, file), join(source, file));
  await succeed(source, 'git', 'init', '--quiet');
  await succeed(source, 'git', 'add', '.');
  await succeed(
    source,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@localhost',
    'commit',
    '--quiet',
    '--message',
    'snapshot',
  );
});

const PROGRAM = `
import { createLimiter, type Decision, limitFetch, TokenwellError } from 'tokenwell';

export async function tryIt(address: string): Promise<unknown[]> {
  const limiter = createLimiter({ address, domain: 'demo', timeoutMs: 20_000 });
  const decision: Decision = await limiter.take([{ user: 'ada' }], { cost: 2 });
  // @ts-expect-error: the types are real ones, not \`any\`.
  decision.nonsense;
  await limiter.close();
  return [decision.remaining, typeof limitFetch, typeof TokenwellError];
}`;

const LOADED = `
import { createRequire } from 'node:module';
console.log(JSON.stringify(await (await import('./program.mjs')).tryIt(process.argv[1])));
for (const path of ['http', 'express', 'fastify', 'grpc']) console.log(typeof (await import('tokenwell/' + path)).rateLimit);
const files = Object.keys(createRequire(import.meta.url).cache);
console.log(files.some((file) => file.includes('grpc-js')), files.filter((file) => /ioredis|pino|yaml|prom-client|commander|opentelemetry|hot-shots|reflection/.test(file)));`;

const SOURCES = {
  'npm pack': pack,
  'a git URL': async () => `git+file://${source}`,
};

test.each(Object.keys(SOURCES))(
  'installed from %s, the command serves and the SDK imports, with types and no server code',
  { timeout: 240_000 },
  async (name) => {
    const project = tempFolder();
    writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
    writeFileSync(join(project, 'program.mts'), PROGRAM);
    await succeed(project, 'npm', 'install', '--prefer-offline', '--omit=optional', await SOURCES[name]());
    await succeed(
      project,
      process.execPath,
      join(ROOT, 'node_modules/typescript/bin/tsc'),
      '--strict',
      '--module',
      'nodenext',
      'program.mts',
    );
    const bin = join(project, 'node_modules/.bin/tokenwell');
    const server = await listening(
      start(bin, ['serve'], { cwd: dirname(project), env: { ...env, ...FREE_PORTS } }),
    );
    const output = await succeed(project, process.execPath, '--input-type=module', '-e', LOADED, server.grpc);
    expect(output).toBe(`[3,"function","function"]\n${'function\n'.repeat(4)}true []\n`);
    expect(await server.stop()).toBe(0);
  },
);
