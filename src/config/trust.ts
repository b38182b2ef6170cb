// Whom the server trusts when it is the client: of Redis, of an xDS server or of a collector of traces.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import {
  createSecureContext,
  rootCertificates,
  type SecureContext,
  type SecureContextOptions,
} from 'node:tls';
import type { Environment } from './drop-in/environment.js';

/** Where Linux distributions keep their authorities. Go looks in the same places; Node looks in none. */
const SYSTEM_FILES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/pki/tls/cacert.pem',
  '/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const SYSTEM_FOLDERS = ['/etc/ssl/certs', '/etc/pki/tls/certs'];
/** Node and grpc-js read these only for a client that is given no authorities. */
const LIBRARY_VARIABLES = ['NODE_EXTRA_CA_CERTS', 'GRPC_DEFAULT_SSL_ROOTS_FILE_PATH'];
const CERTIFICATE = /-----BEGIN [A-Z0-9 ]*CERTIFICATE-----[^-]+-----END [A-Z0-9 ]*CERTIFICATE-----/g;

/** Most of the places to look in do not exist on any one system. */
function unlessMissing(read: () => string[]): string[] {
  try {
    return read();
  } catch {
    return [];
  }
}

function certificatesAt(path: string | undefined): string[] {
  return unlessMissing(
    () => (path && statSync(path).isFile() && readFileSync(path, 'utf8').match(CERTIFICATE)) || [],
  );
}

/** The system's authorities, and Node's own, since a slim image has no others. */
export function systemAuthorities(env: Environment): string[] {
  const named = env.text('SSL_CERT_FILE');
  const folders = env.text('SSL_CERT_DIR')?.split(delimiter) ?? SYSTEM_FOLDERS;
  const paths = [
    ...(named ? [named] : SYSTEM_FILES),
    ...folders.flatMap((folder) =>
      unlessMissing(() => readdirSync(folder).map((name) => join(folder, name))),
    ),
    ...LIBRARY_VARIABLES.map((name) => env.text(name)),
  ];
  const all = [...rootCertificates, ...paths.flatMap(certificatesAt)];
  // Most are there three or four times, and each takes a while to parse.
  return [...new Map(all.map((pem) => [pem.replace(/\s/g, ''), pem])).values()];
}

/** The certificates in a file that the operator named, which must have some. */
export function readAuthorities(path: string): string[] {
  const certificates = readFileSync(path, 'utf8').match(CERTIFICATE);
  if (certificates) return certificates;
  throw new Error(`${path} holds no certificate`);
}

/** Each authority is trusted in its own right, as in Go: an intermediate needs no root. */
export function clientContext(options: Pick<SecureContextOptions, 'ca' | 'cert' | 'key'>): SecureContext {
  return createSecureContext({ ...options, allowPartialTrustChain: true });
}
