import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './processes.mjs';
import { findTool } from './tools.mjs';

export const OPENSSL = findTool('openssl');

function create(name, options) {
  const folder = tempFolder();
  const paths = { cert: join(folder, 'tls.crt'), key: join(folder, 'tls.key') };
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' ');
  const files = ['-subj', `/CN=${name}`, '-out', paths.cert, '-keyout', paths.key];
  execFileSync(OPENSSL, [...request, ...files, ...options], { stdio: 'pipe' });
  return { ...paths, pem: { cert: readFileSync(paths.cert), key: readFileSync(paths.key) } };
}

/** A new authority. It and what it issues have `cert` and `key` as paths, and their contents in `pem`. */
export function createAuthority(name) {
  const authority = create(name, []);
  const signed = ['-CA', authority.cert, '-CAkey', authority.key, '-addext', 'basicConstraints=CA:FALSE'];
  return {
    ...authority,
    issue: (host, names = `DNS:${host}`) => create(host, [...signed, '-addext', `subjectAltName=${names}`]),
  };
}
