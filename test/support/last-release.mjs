// The last release, built from git history, with the packages that its own lockfile names.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { fetchOnce, ROOT, unlessMissing } from './tools.mjs';

const COMMIT = '7cdcf7d';
const SOURCES = ['package.json', 'package-lock.json', 'tsconfig.json', 'src', 'proto', 'envoy'];

const run = (command, args, options) =>
  execFileSync(command, args, { stdio: 'pipe', timeout: 300_000, maxBuffer: 2 ** 26, ...options });

function hasHistory() {
  try {
    run('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT });
    return true;
  } catch {
    // Even under CI: no install can give a shallow clone or a tarball its history.
    console.warn(`Skipping tests. Commit ${COMMIT} is not in this copy's history; try git fetch --unshallow`);
    return false;
  }
}

/** Only the compiler is ours: a package that we have since dropped or updated is part of what is tested. */
function install(cwd) {
  run('tar', ['-x'], { cwd, input: run('git', ['archive', COMMIT, ...SOURCES], { cwd: ROOT }) });
  run('npm', ['ci', '--omit=dev', '--ignore-scripts', '--prefer-offline', '--no-audit'], { cwd });
  const options = ['--noCheck', '--declaration', 'false', '--typeRoots', join(ROOT, 'node_modules/@types')];
  run(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), ...options], { cwd });
}

async function load(folder) {
  const sdk = await import(pathToFileURL(join(folder, 'dist/sdk/index.js')).href);
  return { cli: join(folder, 'dist/cli/main.js'), sdk };
}

const folder =
  hasHistory() && unlessMissing('The last release', () => fetchOnce(`release-${COMMIT}`, install));

/** Its command and its SDK; undefined where it cannot be had. */
export const LAST_RELEASE = folder ? await load(folder) : undefined;
