#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command } from 'commander';
import { TokenwellError } from '../base/errors.js';
import { dropFalseSettings } from '../config/flags.js';
import { callCommand } from './call.js';
import { checkCommand } from './check.js';
import { explainCommand } from './explain.js';
import { inspectCommand } from './inspect.js';
import { resetCommand } from './reset.js';
import { serveCommand } from './serve.js';
import { simulateCommand } from './simulate.js';
import { waitCommand } from './wait.js';

const { version, description } = createRequire(import.meta.url)('../../package.json');

const program = new Command('tokenwell')
  .description(description)
  .version(version)
  .addCommand(serveCommand())
  .addCommand(checkCommand())
  .addCommand(explainCommand())
  .addCommand(callCommand())
  .addCommand(waitCommand())
  .addCommand(inspectCommand())
  .addCommand(resetCommand())
  .addCommand(simulateCommand());

dropFalseSettings(process.env);
try {
  await program.parseAsync();
} catch (error) {
  // Anything but our own error is a bug, and its stack is worth showing.
  console.error(error instanceof TokenwellError ? error.message : error);
  process.exit(1);
}
