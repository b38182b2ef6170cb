// Follows a page of the manual as its reader would: in a new folder, with Tokenwell installed.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { expect } from 'vitest';
import { accepts, freePort, run, start, tempFolder } from '../support/processes.mjs';
import { CLI, FREE_PORTS, PATIENT } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

/** The ports that the manual names. Each is moved to a free one. */
const PORTS = /\b(3000|6379|8080|8081|10000)\b/g;

export async function follow(page) {
  const written = readFileSync(join(ROOT, 'docs', page), 'utf8');
  const ports = {};
  for (const port of new Set(['8081', ...(written.match(PORTS) ?? [])])) ports[port] = await freePort();
  const text = written.replace(PORTS, (port) => ports[port]);
  const blocks = Array.from(text.matchAll(/^```\w*\n(.*?)^```/gms), ([, code]) => code);
  const indexOf = (words) => {
    const index = blocks.findIndex((code) => code.includes(words));
    if (index < 0) throw new Error(`${page} has no code block with "${words}"`);
    return index;
  };

  const folder = tempFolder();
  const place = (name) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    return join(folder, name);
  };
  symlinkSync(ROOT, place('node_modules/tokenwell'));
  for (const name of ['node_modules/express', 'node_modules/openai'])
    symlinkSync(join(ROOT, name), place(name));
  symlinkSync(CLI, place('bin/tokenwell'));
  for (const code of blocks) {
    const [, name] = /^(?:#|\/\/) (\S+\.\w+)\n/.exec(code) ?? [];
    if (name) writeFileSync(place(name), code);
  }

  const options = (env) => ({
    cwd: folder,
    env: {
      ...FREE_PORTS,
      ...PATIENT,
      PATH: [join(folder, 'bin'), dirname(process.execPath), process.env.PATH].join(delimiter),
      TOKENWELL_GRPC_PORT: String(ports[8081]),
      TOKENWELL_ADDRESS: `127.0.0.1:${ports[8081]}`,
      ...env,
    },
  });
  const block = (words) => blocks[indexOf(words)];
  const shell = (words, env) => run('sh', ['-c', block(words)], options(env));

  return {
    folder,
    ports,
    block,
    /** Runs the first block with these words in it. */
    shell,
    /** Starts the command with these words in it, and resolves once the page's `port` accepts. */
    async launch(words, port, env) {
      const lines = block(words).replaceAll('\\\n', '').split('\n');
      const started = start(
        'sh',
        ['-c', `exec env ${lines.find((line) => line.includes(words))}`],
        options(env),
      );
      await started.until(() => accepts(ports[port]));
      return started;
    },
    /** Runs a block, and expects what the next block shows. There, "…" stands for any text on a line. */
    async expectShown(words, env) {
      const { stdout, stderr } = await shell(words, env);
      const shown = blocks[indexOf(words) + 1].trim().replace(/[$()*+.?[\\\]^{|}]/g, '\\$&');
      expect(stderr).toBe('');
      expect(stdout.trim()).toMatch(new RegExp(`^${shown.replaceAll('…', '.*')}$`));
    },
  };
}
