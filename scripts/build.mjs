// Installs and compiles whatever is missing or stale, so that a fresh clone needs no other step.
import { chmodSync, existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { COMPILER, run } from './run.mjs';

process.chdir(join(import.meta.dirname, '..'));
const STAMP = 'dist/.built';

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
  // Imported this late because they need what was installed above.
  (await import('./commonjs.mjs')).compileCommonJs();
  await (await import('./inline-schema.mjs')).inlineSchema();
  await (await import('./bundle-tracing.mjs')).bundleTracing();
  chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(STAMP, '');
}
