import { beforeAll, describe, expect, test } from 'vitest';
import { postJson, serveDropIn } from '../support/drop-in.mjs';
import { awayFromEdge } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { serve, tokenwell } from '../support/tokenwell.mjs';

const limits = `
domain: d
descriptors:
  - key: user
    rate_limit: { name: daily, unit: day, requests_per_unit: 2 }
  - key: both
    rate_limit:
      - { unit: week, requests_per_unit: 10 }
      - { unit: year, requests_per_unit: 7, algorithm: token_bucket }
`;

describe.each([
  ['memory', true, () => serve({ limits })],
  [
    "Redis, under the reference's keys",
    REDIS,
    async () => serveDropIn({ redis: await startRedis(), limits }),
  ],
])('on %s', (_, available, launch) => {
  let server: Awaited<ReturnType<typeof serve>>;
  const command = (name, ...args) => tokenwell(name, '--address', server.grpc, '--domain', 'd', ...args);
  beforeAll(async () => {
    await awayFromEdge(86_400_000, 60_000);
    server = available && (await launch());
  });

  test.skipIf(!available)('inspect spends nothing, and reset clears only the key it names', async () => {
    for (let count = 0; count < 3; count++) await postJson(server, 'd', [{ both: 'x' }]);
    for (let count = 0; count < 3; count++) await postJson(server, 'd', [{ user: 'secret' }]);
    expect(
      (await command('inspect', 'user=secret', 'both=x', 'no=rule')).stdout.replace(/, resets in \d+ s/g, ''),
    ).toBe(
      [
        'user=secret: rule d.user',
        '  daily, 2 per day (fixed_window): 1 over',
        'both=x: rule d.both',
        '  10 per week (fixed_window): 7 of 10 left',
        '  7 per year (token_bucket): 4 of 7 left',
        'no=rule: no rule matches\n',
      ].join('\n'),
    );

    expect((await command('reset', 'user=secret')).stdout).toContain('2 of 2 left');
    expect((await postJson(server, 'd', [{ user: 'secret' }])).status).toBe(200);
    const { keys } = JSON.parse((await command('inspect', '--json', 'user=secret', 'both=x')).stdout);
    expect(keys.map((key) => key.limits.map((limit) => limit.remaining))).toEqual([[1], [7, 4]]);
    expect(server.stderr).toContain('keys were reset');
    expect(server.stderr).not.toContain('secret');
  });
});
