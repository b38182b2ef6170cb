import { rmSync, writeFileSync } from 'node:fs';

/** Replaces the module that reads `proto/` with what it read, so that a bundle of the SDK needs no other file. */
export async function inlineSchema() {
  const { OWN_SCHEMA } = await import('../dist/wire/own-schema.js');
  const schema = JSON.stringify(OWN_SCHEMA);
  writeFileSync('dist/wire/own-schema.js', `export const OWN_SCHEMA = ${schema};\n`);
  writeFileSync('dist/cjs/wire/own-schema.js', `exports.OWN_SCHEMA = ${schema};\n`);
  for (const extension of ['js', 'd.ts']) rmSync(`dist/cjs/wire/proto-files.${extension}`);
}
