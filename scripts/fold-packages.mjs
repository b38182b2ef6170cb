import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { build } from 'rolldown';

/** Each is the only module to import its packages. Installed whole, OpenTelemetry takes 25 MB and pino 3. */
const MODULES = ['dist/telemetry/tracing.js', 'dist/telemetry/log.js'];

function licenceOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const file = readdirSync(folder).find((candidate) => /^licen[cs]e/i.test(candidate));
  return [`${name} ${version}`, file ? readFileSync(join(folder, file), 'utf8') : license];
}

/** The licences of the packages that these files belong to. One text may serve several. */
function licencesOf(files) {
  const folders = files.flatMap(
    (file) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(file)?.[0] ?? [],
  );
  const namesByText = new Map();
  for (const [name, text] of [...new Set(folders)].sort().map(licenceOf))
    namesByText.set(text, [...(namesByText.get(text) ?? []), name]);
  return Array.from(namesByText, ([text, names]) => `${names.join(', ')}\n\n${text}`).join('\n\n');
}

/** Puts into a module what it uses of packages that an install does not bring. */
export async function foldPackages({ dependencies }) {
  // Tokenwell's own modules and its dependencies stay outside, so that there is one copy of each.
  const isExternal = (name, importer, module) =>
    name.startsWith('.')
      ? importer.replaceAll('\\', '/').endsWith(module)
      : !isAbsolute(name) && name in dependencies;
  for (const module of MODULES) {
    const { output } = await build({
      input: `./${module}`,
      platform: 'node',
      external: (name, importer) => importer !== undefined && isExternal(name, importer, module),
      makeAbsoluteExternalsRelative: false,
      // ES modules can be cut down to what is used.
      resolve: { mainFields: ['module', 'main'], conditionNames: ['module', 'import', 'node', 'default'] },
      output: {
        file: module,
        codeSplitting: false,
        banner: '// Includes other packages: see the .LICENSE file.',
      },
    });
    const files = output[0].moduleIds.map((file) => file.replace(process.cwd(), '.'));
    writeFileSync(`${module}.LICENSE`, licencesOf(files));
  }
}
