import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from './support/tools.mjs';

const PURE = ['base', 'model', 'counting'];
const ENGINE = [...PURE, 'waiting', 'rules', 'store', 'engine'];
const MAY_IMPORT = {
  base: [],
  model: ['base'],
  counting: ['base', 'model'],
  waiting: PURE,
  wire: PURE,
  rules: [...PURE, 'wire'],
  store: PURE,
  engine: ENGINE,
  telemetry: [...ENGINE, 'wire'],
  config: [...ENGINE, 'wire', 'telemetry', 'sdk'],
  server: [...ENGINE, 'wire', 'telemetry', 'config'],
  sdk: [...PURE, 'waiting', 'wire'],
  embedded: [...ENGINE, 'sdk'],
  sim: [...ENGINE, 'sdk'],
  cli: [...ENGINE, 'wire', 'telemetry', 'config', 'server', 'sdk', 'sim'],
};

const imports = readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) => {
    const found = readFileSync(join(ROOT, 'src', file), 'utf8').matchAll(
      /(?:from |import\(|^import )'([^']+)'/gm,
    );
    return Array.from(found, ([, target]) => ({ file, target, layer: file.split(sep)[0] }));
  });

test('imports flow one way', () => {
  const own = imports.filter(({ target }) => target.startsWith('.'));
  const strays = own.filter(
    ({ file, target, layer }) =>
      ![layer, ...MAY_IMPORT[layer]].includes(join(dirname(file), target).split(sep)[0]),
  );
  expect(own.length).toBeGreaterThan(100);
  expect(strays).toEqual([]);
});

test('the pure layers use no package and do no I/O', () => {
  const outside = imports.filter(
    ({ layer, target }) => [...PURE, 'waiting'].includes(layer) && !target.startsWith('.'),
  );
  expect(new Set(outside.map(({ target }) => target))).toEqual(new Set(['node:crypto', 'node:process']));
});

test('cli/ holds one file for each command, and main.ts', () => {
  const main = readFileSync(join(ROOT, 'src/cli/main.ts'), 'utf8');
  const commands = Array.from(main.matchAll(/addCommand\((\w+)Command/g), ([, name]) => `${name}.ts`);
  expect(readdirSync(join(ROOT, 'src/cli')).sort()).toEqual([...commands, 'main.ts'].sort());
});
