import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from './support/tools.mjs';

const MAY_IMPORT = {
  core: [],
  wire: ['core'],
  rules: ['core'],
  store: ['core'],
  engine: ['core', 'rules', 'store'],
  telemetry: ['core', 'wire', 'rules', 'store', 'engine'],
  server: ['core', 'wire', 'rules', 'store', 'engine', 'telemetry'],
  sdk: ['core', 'wire'],
  sim: ['core', 'rules', 'store', 'engine', 'sdk'],
  cli: ['core', 'wire', 'rules', 'store', 'engine', 'telemetry', 'server', 'sdk', 'sim'],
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

test('core uses no package and does no I/O', () => {
  const outside = imports.filter(({ layer, target }) => layer === 'core' && !target.startsWith('.'));
  expect(new Set(outside.map(({ target }) => target))).toEqual(new Set(['node:crypto', 'node:process']));
});
