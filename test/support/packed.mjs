// The package as a user gets it, and the tools that users load it with.
import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, tempFolder } from './processes.mjs';
import { fetchOnce, ROOT, unlessMissing } from './tools.mjs';

/** As from a user's shell: the npm that runs these tests leaves its own settings in the environment. */
export const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name)),
);

/** The command's output. Any exit code but zero throws. */
export async function succeed(cwd, command, ...args) {
  const { code, stdout, stderr } = await run(command, args, { cwd, env });
  if (code !== 0) throw new Error(`${command} ${args.join(' ')}:\n${stdout}${stderr}`);
  return stdout;
}

/** The path of a new tarball. */
export async function pack() {
  const folder = tempFolder();
  const [{ filename }] = JSON.parse(
    await succeed(ROOT, 'npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', folder),
  );
  return join(folder, filename);
}

/** The `node_modules` that holds what user-tools/package.json lists, or undefined when that cannot be had. */
export function findUserTools() {
  const manifest = join(import.meta.dirname, 'user-tools');
  const version = hash('sha256', readFileSync(join(manifest, 'package-lock.json'))).slice(0, 8);
  const install = (cwd) => {
    cpSync(manifest, cwd, { recursive: true });
    execFileSync('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd, env, stdio: 'pipe' });
  };
  return unlessMissing('Jest, esbuild and the type checkers', () =>
    join(fetchOnce(`user-tools-${version}`, install), 'node_modules'),
  );
}
