// Installs and compiles whatever is missing or stale, so that a fresh clone needs no other step.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

process.chdir(join(import.meta.dirname, '..'));
const COMPILER = 'node_modules/typescript/bin/tsc';
const STAMP = 'dist/.built';

function run(command, args) {
  // Output goes to stderr: `npm pack --json` runs this script and its stdout is parsed.
  const shell = command === 'npm' && process.platform === 'win32';
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2], shell });
  if (status !== 0) process.exit(status ?? 1);
}

function isStale() {
  if (!existsSync(STAMP)) return true;
  const builtAt = statSync(STAMP).mtimeMs;
  const sources = readdirSync('src', { recursive: true }).map((name) => join('src', name));
  return ['src', 'tsconfig.json', ...sources].some((path) => statSync(path).mtimeMs > builtAt);
}

if (!existsSync(COMPILER)) run('npm', ['ci', '--include=dev', '--ignore-scripts', '--global=false']);
if (isStale()) {
  rmSync('dist', { recursive: true, force: true });
  run(process.execPath, [COMPILER]);
  chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(STAMP, '');
}
