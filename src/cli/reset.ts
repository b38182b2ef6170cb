import type { Command } from 'commander';
import { adminCommand } from './inspect.js';

const EXAMPLES = `
It needs the server's bearer token. A server that has none takes it only from its own machine.

Example:
  tokenwell reset --domain demo user=ada`;

export function resetCommand(): Command {
  return adminCommand('Reset')
    .description("forget a key's usage, leases and pause")
    .addHelpText('after', EXAMPLES);
}
