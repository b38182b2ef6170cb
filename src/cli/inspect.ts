import type { Command } from 'commander';
import { keyCommand } from './key-command.js';

const EXAMPLES = `
Examples:
  tokenwell inspect --domain demo user=ada
  tokenwell inspect --domain demo --json api_key=k1 plan=free,path=/search`;

export function inspectCommand(): Command {
  return keyCommand('Inspect')
    .description('show what a key has left, without spending any')
    .addHelpText('after', EXAMPLES);
}
