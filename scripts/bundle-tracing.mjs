import { copyFileSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { build } from 'rolldown';

const MODULE = 'dist/telemetry/tracing.js';

/** Tokenwell's own modules and other packages stay outside, so that there is one copy of each. */
function isExternal(name, importer) {
  if (name.startsWith('.')) return !importer.includes('node_modules');
  return !name.startsWith('@opentelemetry/') && !isAbsolute(name);
}

/** Puts what tracing uses of OpenTelemetry into its module. Installed whole, those packages take 25 MB. */
export async function bundleTracing() {
  await build({
    input: `./${MODULE}`,
    platform: 'node',
    external: (name, importer) => importer !== undefined && isExternal(name, importer),
    makeAbsoluteExternalsRelative: false,
    // Their ES modules can be cut down to what is used.
    resolve: { mainFields: ['module', 'main'], conditionNames: ['module', 'import', 'node', 'default'] },
    output: {
      file: MODULE,
      codeSplitting: false,
      banner: '// Includes parts of OpenTelemetry, © The OpenTelemetry Authors: see opentelemetry.LICENSE.',
    },
  });
  copyFileSync('node_modules/@opentelemetry/api/LICENSE', 'dist/telemetry/opentelemetry.LICENSE');
}
