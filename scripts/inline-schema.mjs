import { writeFileSync } from 'node:fs';

/** Replaces the module that reads `proto/` with what it read, so that a bundle of the SDK needs no other file. */
export async function inlineSchema() {
  const { OWN_SCHEMA } = await import('../dist/wire/own-schema.js');
  writeFileSync('dist/wire/own-schema.js', `export const OWN_SCHEMA = ${JSON.stringify(OWN_SCHEMA)};\n`);
}
