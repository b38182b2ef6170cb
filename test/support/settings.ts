import { Command } from 'commander';
import { vi } from 'vitest';
import { serveSettings } from '../../src/config/serve-settings.js';
import { addServeFlags } from '../../src/config/values.js';

/** What `serve` would make of this environment and these flags. Nothing is started. */
export function settingsOf(env, ...args) {
  for (const name of new Set([...Object.keys(process.env), ...Object.keys(env)])) {
    if (name.startsWith('TOKENWELL_')) vi.stubEnv(name, env[name]);
  }
  try {
    const command = addServeFlags(new Command())
      .exitOverride()
      .configureOutput({ writeErr() {} });
    return serveSettings(command.parse(args, { from: 'user' }).opts(), env);
  } finally {
    vi.unstubAllEnvs();
  }
}
