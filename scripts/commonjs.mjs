import { writeFileSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { build } from 'rolldown';

/** Makes each subpath again as CommonJS. What several of them use goes into files that they share. */
export async function buildCommonJs(entries) {
  await build({
    input: Object.fromEntries(entries.map(({ module }) => [module, `./dist/${module}.js`])),
    platform: 'node',
    external: (name) => !name.startsWith('.') && !isAbsolute(name),
    // Jest cannot run `import()`.
    output: {
      dir: 'dist/cjs',
      format: 'cjs',
      esModule: true,
      dynamicImportInCjs: false,
      chunkFileNames: 'shared/[name].js',
    },
  });
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
}
