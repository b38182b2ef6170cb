import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { portOf, serve } from '../support/tokenwell.mjs';

test.skipIf(!ENVOY || !OPENSSL)(
  'Envoy is limited over mutual TLS with a token, and passes on Retry-After',
  async () => {
    await awayFromEdge(86_400_000, 60_000);
    const authority = createAuthority('mesh');
    const [own, client] = [authority.issue('limits.test'), authority.issue('envoy.test')];
    const server = await serve({
      limits: 'domain: demo\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 1 } }]',
      args: [
        '--retry-after',
        '--tls-cert',
        own.cert,
        '--tls-key',
        own.key,
        '--tls-client-ca',
        authority.cert,
      ],
      env: { TOKENWELL_TOKEN: 's3cret', TOKENWELL_TLS_CLIENT_SAN: 'envoy.test' },
    });
    const edit = (text) => {
      const config = parse(text);
      const { listeners, clusters } = config.static_resources;
      const [filter] = listeners[0].filter_chains[0].filters[0].typed_config.http_filters;
      filter.typed_config.rate_limit_service.grpc_service.initial_metadata = [
        { key: 'authorization', value: 'Bearer s3cret' },
      ];
      clusters[0].load_assignment.endpoints[0].lb_endpoints[0].endpoint.address.socket_address.port_value = 8081;
      clusters[0].transport_socket = {
        name: 'envoy.transport_sockets.tls',
        typed_config: {
          '@type': 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext',
          common_tls_context: {
            tls_certificates: [
              { certificate_chain: { filename: client.cert }, private_key: { filename: client.key } },
            ],
            validation_context: { trusted_ca: { filename: authority.cert } },
          },
        },
      };
      return stringify(config);
    };
    const envoy = await startEnvoy({ ports: { 8081: portOf(server.grpc) }, edit });
    const get = (user) => fetch(envoy.url, { headers: { 'x-user': user } });
    await eventually(async () => (await get('warm-up')).status === 429);
    const [allowed, denied] = [await get('ada'), await get('ada')];
    expect([allowed.status, allowed.headers.get('retry-after')]).toEqual([200, null]);
    expect([denied.status, denied.headers.get('retry-after')]).toEqual([
      429,
      denied.headers.get('x-ratelimit-reset'),
    ]);
  },
);
