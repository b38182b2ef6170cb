import { spawnSync } from 'node:child_process';

export const COMPILER = 'node_modules/typescript/bin/tsc';

/** Ends the build if the command fails. */
export function run(command, args) {
  // Output goes to stderr: `npm pack --json` runs the build and its stdout is parsed.
  const shell = command === 'npm' && process.platform === 'win32';
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2], shell });
  if (status !== 0) process.exit(status ?? 1);
}
