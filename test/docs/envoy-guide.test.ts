import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { serveDropIn } from '../support/drop-in.mjs';
import { ENVOY, runEnvoy } from '../support/envoy.mjs';
import { awayFromEdge, tempFile } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { startXds, XDS_SERVER } from '../support/xds.mjs';
import { follow } from './reader.mjs';

const FILTER = 'envoy.filters.http.ratelimit';

/** The guide, with its application running, and the parts of its Envoy config that a control plane writes. */
async function openGuide() {
  const guide = await follow('guides/envoy.md');
  await guide.launch('node -e', 3000);
  const config = parse(guide.block('# envoy.yaml'));
  const { listeners, clusters } = config.static_resources;
  const { http_filters: filters, route_config } = listeners[0].filter_chains[0].filters[0].typed_config;
  async function expectLimited(file = tempFile('envoy.json', JSON.stringify(config))) {
    await runEnvoy(file, guide.ports[10000]);
    await awayFromEdge(3_600_000);
    await guide.expectShown('for user in');
  }
  return {
    guide,
    filters,
    cluster: clusters[0],
    search: route_config.virtual_hosts[0].routes[0],
    expectLimited,
  };
}

describe.skipIf(!ENVOY)('the guide to Envoy', () => {
  test("refuses a user's fourth search, counts one with no user by its address, and leaves other routes", async () => {
    const { guide, expectLimited } = await openGuide();
    await guide.launch('tokenwell serve', 8081);
    await expectLimited(join(guide.folder, guide.block('envoy -c').match(/envoy -c (.*)/)[1]));
    const limitOn = async (path) =>
      (await fetch(`http://127.0.0.1:${guide.ports[10000]}${path}`)).headers.get('x-ratelimit-limit');
    expect(await limitOn('/search')).toMatch(/^100,/);
    expect(await limitOn('/')).toBeNull();
  });

  test("does the same with the filter and actions of Istio's patches", async () => {
    const { guide, filters, cluster, search, expectLimited } = await openGuide();
    const [filter, route] = parse(guide.block('# istio.yaml')).spec.configPatches.map(
      ({ patch }) => patch.value,
    );
    filters[0] = filter;
    cluster.name = filter.typed_config.rate_limit_service.grpc_service.envoy_grpc.cluster_name;
    search.route = { cluster: 'app', ...route.route };
    await guide.launch('tokenwell serve', 8081);
    await expectLimited();
  });

  test.skipIf(!XDS_SERVER || !REDIS)(
    'does the same with actions and xDS rules of the shape that Envoy Gateway makes of the policy',
    async () => {
      const { guide, search, expectLimited } = await openGuide();
      const [{ clientSelectors, limit }] = parse(guide.block('# policy.yaml')).spec.rateLimit.global.rules;
      const [route, key, domain] = [
        'httproute/default/search/rule/0/match/0/*',
        'rule-0-match-0',
        'listener',
      ];
      const actions = [
        { generic_key: { descriptor_key: route, descriptor_value: route } },
        { request_headers: { descriptor_key: key, header_name: clientSelectors[0].headers[0].name } },
      ];
      const type = 'type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute';
      search.route = { cluster: 'app' };
      search.typed_per_filter_config = { [FILTER]: { '@type': type, domain, rate_limits: [{ actions }] } };

      const xds = await startXds();
      const rateLimit = { unit: limit.unit.toUpperCase(), requestsPerUnit: limit.requests };
      const descriptors = [{ key: route, value: route, descriptors: [{ key, rateLimit }] }];
      xds.publish('1', { name: domain, domain, descriptors });
      const env = {
        CONFIG_TYPE: 'GRPC_XDS_SOTW',
        CONFIG_GRPC_XDS_SERVER_URL: xds.address,
        GRPC_PORT: String(guide.ports[8081]),
      };
      await serveDropIn({ redis: await startRedis(), limits: undefined, env });
      await expectLimited();
    },
  );
});
