import { beforeAll, describe, expect, it } from 'vitest';
import { createLimiter } from '../../src/sdk/index.js';
import { limitsOf, perDay } from '../support/monitored.js';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { serve } from '../support/tokenwell.mjs';

const limits = limitsOf(
  { key: 'user', rate_limit: { unit: 'day', requests_per_unit: 5, name: 'usual' } },
  { key: 'vip', rate_limit: { unit: 'day', requests_per_unit: 9, replaces: [{ name: 'usual' }] } },
  { key: 'path', detailed_metric: true, ...perDay(0) },
  {
    key: 'plan',
    value: 'free',
    descriptors: [{ key: 'team', value_to_metric: true, descriptors: [{ key: 'user', ...perDay(3) }] }],
  },
);

/** What a server at this level has logged by the time that it has stopped. */
async function logOf(env, calls) {
  const server = await serve({ limits, env });
  const client = connect(server.grpc);
  for (const call of calls)
    await (call.domain === undefined ? call(server) : client.decide(call).catch(() => {}));
  client.close();
  await server.stop();
  return server.stderr;
}

describe('at the debug level', () => {
  const CALLS = {
    matched: callOf('api', descriptor({ user: 'SECRET' })),
    shown: callOf(
      'api',
      descriptor({ path: '/é' }),
      descriptor({ plan: 'free', team: 'red', user: 'SECRET' }),
    ),
    missed: callOf('api', descriptor({ plan: 'SECRET' }), descriptor({ user: 'SECRET', more: 'SECRET' })),
    unknown: callOf('other', descriptor({ user: 'SECRET' })),
    replaced: callOf('api', descriptor({ user: 'SECRET' }), descriptor({ vip: 'SECRET' })),
    override: callOf('api', descriptor({ any: 'SECRET' }, { override: { requests: 7, unit: 'hour' } })),
    failed: callOf('api'),
    huge: callOf('api', ...Array(20).fill(descriptor({ ['k'.repeat(10_000)]: 'SECRET' }))),
    async lease({ grpc }) {
      const limiter = createLimiter({ address: grpc, domain: 'api', timeoutMs: 20_000 });
      await limiter.take({ path: 'leased' }).finally(() => limiter.close());
    },
  };
  let log;
  const lines = {};
  beforeAll(async () => {
    log = await logOf({ LOG_LEVEL: 'debug', LOG_FORMAT: 'json' }, Object.values(CALLS));
    const records = log.match(/^.*"level":"debug".*$/gm).map((line) => JSON.parse(line));
    for (const [index, name] of Object.keys(CALLS).entries()) lines[name] = records[index];
  });

  it('a call has one line, with its keys, its rule and what is left', () => {
    expect(lines.matched).toMatchObject({ '@message': 'call answered', domain: 'api', code: 'OK' });
    expect(lines.matched.descriptors).toEqual([
      { keys: ['user'], rule: 'user', limit: expect.stringMatching(/^5.*day/), over: false, remaining: 4 },
    ]);
    expect(lines.override.descriptors).toMatchObject([{ rule: '(override)', remaining: 6 }]);
    expect(lines.lease.descriptors).toMatchObject([{ keys: ['path=leased'], rule: 'path' }]);
    expect(lines.failed).toMatchObject({ '@message': 'call failed', code: 'INVALID_ARGUMENT' });
  });

  it('it says why nothing limits a descriptor', () => {
    const reasons = ['missed', 'unknown', 'replaced'].flatMap((name) =>
      lines[name].descriptors.map(({ noLimit }) => noLimit),
    );
    expect(reasons).toEqual([
      'nothing at the top level matches plan=<value>; there: plan=free',
      expect.stringContaining('nothing is nested under user'),
      'no limit file has this domain',
      expect.stringContaining('replaces'),
      undefined,
    ]);
  });

  it('values appear only where a rule asks', () => {
    expect(lines.shown).toMatchObject({
      code: 'OVER_LIMIT',
      descriptors: [
        { keys: ['path=/é'], over: true },
        { keys: ['plan', 'team=red', 'user'], rule: 'plan=free > team > user' },
      ],
    });
    expect(log).not.toContain('SECRET');
  });

  it('a huge call makes no huge line', () => {
    expect(lines.huge.omitted).toBe(4);
    expect(JSON.stringify(lines.huge).length).toBeLessThan(10_000);
  });

  it("a caller's text cannot start a line or act on a terminal", async () => {
    const text = '\n2030-01-01 ERROR forged\u001b[2J\u2028%s"';
    const calls = [
      callOf('api', descriptor({ path: text }), descriptor({ [text]: 'x' })),
      callOf('a\nforged', descriptor({})),
    ];
    const written = (await logOf({ LOG_LEVEL: 'debug' }, calls))
      .split('\n')
      .filter((line) => line.includes('forged'));
    expect(written).toEqual(Array(2).fill(expect.stringMatching(/^\S+ DEBUG call answered [ -~]*$/)));
  });
});

it('no call is logged at the default level', async () => {
  expect(await logOf({}, [callOf('api', descriptor({ user: 'ada' }))])).toMatch(
    /^[^\n]*limits loaded[^\n]*\n(?!.*call)/s,
  );
});
