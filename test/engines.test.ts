import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import semver from 'semver';
import { expect, test } from 'vitest';
import { ROOT } from './support/tools.mjs';

// The first `npm start` installs them all, and npm warns of any that does not. That is why package.json
// holds back Fastify's light-my-request: from 6.8 it brings a `cookie` that asks for Node 22.
test('every locked package supports the oldest Node that the project does', () => {
  const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
  const oldest = semver.minVersion(packages[''].engines.node);
  const unsupported = Object.entries(packages).filter(
    ([, { engines }]) => !semver.satisfies(oldest, engines?.node ?? '*'),
  );
  expect(unsupported.map(([path]) => path)).toEqual([]);
});
