import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const OWN_IMPORT = /(?:from |import ?\(?)['"](\.[^'"]+)\.js['"]/g;

/** Keeps the declarations that a subpath leads to, and gives CommonJS a copy of them. */
export function arrangeTypes(entries) {
  const needed = new Set(entries.map(({ module }) => join(`${module}.d.ts`)));
  for (const file of needed) {
    for (const [, target] of readFileSync(join('dist', file), 'utf8').matchAll(OWN_IMPORT))
      needed.add(join(dirname(file), `${target}.d.ts`));
  }
  for (const file of readdirSync('dist', { recursive: true }).filter((name) => name.endsWith('.d.ts'))) {
    if (needed.has(file)) cpSync(join('dist', file), join('dist/cjs', file));
    else rmSync(join('dist', file));
  }
  // TypeScript's `node10` resolution ignores `exports`, so `typesVersions` sends it here.
  mkdirSync('dist/cjs/subpaths');
  for (const { subpath, module } of entries.filter((entry) => entry.subpath !== '.'))
    writeFileSync(`dist/cjs/subpaths/${subpath}.d.ts`, `export * from '../${module}.js';\n`);
}
