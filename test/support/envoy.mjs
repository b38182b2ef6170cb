import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { accepts, freePort, start, tempFile } from './processes.mjs';
import { findTool, ROOT } from './tools.mjs';

export const ENVOY = findTool('envoy');

/** Resolves once `port` accepts. */
export async function runEnvoy(config, port) {
  const envoy = start(ENVOY, [
    '-c',
    config,
    ...'--disable-hot-restart --concurrency 1 --log-level warn'.split(' '),
  ]);
  await envoy.until(() => accepts(port));
  return envoy;
}

/**
 * Runs a config from envoy/ with only its ports changed: those in `ports` as given, the rest to free
 * ones. Resolves once the front listener, 10000 in the file, accepts.
 */
export async function startEnvoy({ file = 'envoy.yaml', ports, edit = (text) => text }) {
  const text = edit(readFileSync(join(ROOT, 'envoy', file), 'utf8'));
  const moved = { ...ports };
  for (const [, port] of text.matchAll(/port_value: (\d+)/g)) moved[port] ??= await freePort();
  const config = tempFile(
    file,
    text.replace(/port_value: (\d+)/g, (_, port) => `port_value: ${moved[port]}`),
  );
  const envoy = await runEnvoy(config, moved[10000]);
  return Object.assign(envoy, { ports: moved, url: `http://127.0.0.1:${moved[10000]}` });
}

/** A cluster's `transport_socket`. Both arguments are from certificates.mjs. */
export function mutualTls(authority, { cert, key }) {
  return {
    name: 'envoy.transport_sockets.tls',
    typed_config: {
      '@type': 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext',
      common_tls_context: {
        alpn_protocols: ['h2'],
        tls_certificates: [{ certificate_chain: { filename: cert }, private_key: { filename: key } }],
        validation_context: { trusted_ca: { filename: authority.cert } },
      },
    },
  };
}
