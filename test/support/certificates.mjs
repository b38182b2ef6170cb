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
  return withIssuing(create(name, []));
}

function withIssuing(authority) {
  const issuer = ['-CA', authority.cert, '-CAkey', authority.key];
  const signed = [...issuer, '-addext', 'basicConstraints=CA:FALSE'];
  return {
    ...authority,
    /** An intermediate authority. `options` go to `openssl req`. */
    delegate: (name, ...options) => withIssuing(create(name, [...issuer, ...options])),
    issue: (host, names = `DNS:${host}`) => create(host, [...signed, '-addext', `subjectAltName=${names}`]),
  };
}
