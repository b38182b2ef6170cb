// Installs and compiles whatever is missing or stale, so that a fresh clone needs no other step.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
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

/** `exports` is the only list of subpaths: the CommonJS build and the types follow from it. */
function entriesOf({ exports }) {
  return Object.entries(exports)
    .filter(([, targets]) => targets.import)
    .map(([subpath, targets]) => ({ subpath, module: targets.import.replace(/^\.\/dist\/|\.js$/g, '') }));
}

function withContents(folder) {
  return [folder, ...readdirSync(folder, { recursive: true }).map((name) => join(folder, name))];
}

function isStale() {
  if (!existsSync(STAMP)) return true;
  const builtAt = statSync(STAMP).mtimeMs;
  const inputs = ['package.json', 'tsconfig.json', ...['src', 'proto', 'scripts'].flatMap(withContents)];
  return inputs.some((path) => statSync(path).mtimeMs > builtAt);
}

if (!existsSync(COMPILER)) run('npm', ['ci', '--include=dev', '--ignore-scripts', '--global=false']);
if (isStale()) {
  rmSync('dist', { recursive: true, force: true });
  run(process.execPath, [COMPILER]);
  const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
  // Imported this late because they need what was installed above.
  await (await import('./inline-schema.mjs')).inlineSchema();
  await (await import('./fold-packages.mjs')).foldPackages(manifest);
  await (await import('./commonjs.mjs')).buildCommonJs(entriesOf(manifest));
  (await import('./types.mjs')).arrangeTypes(entriesOf(manifest));
  chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(STAMP, '');
}
