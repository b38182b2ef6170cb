// `exports` in package.json is the only list of subpaths: everything here follows from it.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { posix } from 'node:path';
import { COMPILER, run } from './run.mjs';

const FOLDER = 'dist/cjs';

/** Compiles each subpath and what it imports once more, as CommonJS with types of its own. */
export function compileCommonJs() {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const entries = Object.entries(exports)
    .filter(([, targets]) => targets.require)
    .map(([subpath, targets]) => ({ subpath, module: posix.relative(FOLDER, targets.require).slice(0, -3) }));
  const project = {
    extends: '../../tsconfig.json',
    compilerOptions: {
      outDir: '.',
      module: 'commonjs',
      moduleResolution: 'bundler',
      verbatimModuleSyntax: false,
      // The same sources have just been checked.
      noCheck: true,
    },
    include: [],
    files: entries.map(({ module }) => `../../src/${module}.ts`),
  };
  mkdirSync(`${FOLDER}/subpaths`, { recursive: true });
  writeFileSync(`${FOLDER}/tsconfig.json`, JSON.stringify(project));
  run(process.execPath, [COMPILER, '--project', FOLDER]);
  rmSync(`${FOLDER}/tsconfig.json`);
  writeFileSync(`${FOLDER}/package.json`, '{ "type": "commonjs" }\n');
  // TypeScript's `node10` resolution ignores `exports`, so `typesVersions` sends it here.
  for (const { subpath, module } of entries.filter((entry) => entry.subpath !== '.'))
    writeFileSync(`${FOLDER}/subpaths/${subpath}.d.ts`, `export * from '../${module}.js';\n`);
}
