import { expect, it } from 'vitest';
import { settingsOf } from '../../support/settings.js';

// Settings are only read here: nothing listens or connects.
const read = (env, { dropIn = false, args = [] } = {}) =>
  settingsOf(env, ...(dropIn ? ['--drop-in'] : []), ...args).telemetry;

it('exports nothing unless asked', () => {
  expect(read({})).toEqual({
    maxMetricValues: 500,
    log: { level: 'info', format: 'text' },
    debug: { host: '127.0.0.1', port: 6070 },
    nearLimitRatio: 0.8,
  });
});

it("takes the reference's defaults under --drop-in, until another sink is chosen", () => {
  const settings = (env) => read(env, { dropIn: true });
  expect(settings({})).toMatchObject({
    log: { level: 'warn' },
    statsd: { dialect: 'statsd', protocol: 'tcp', host: 'localhost', port: 8125, flushIntervalMs: 10_000 },
  });
  expect(settings({ USE_STATSD: 'false' }).statsd).toBeUndefined();
  expect(settings({ USE_DOG_STATSD: 'true' }).statsd).toMatchObject({
    dialect: 'dogstatsd',
    protocol: 'udp',
  });
  expect(settings({ USE_PROMETHEUS: 'true' })).toMatchObject({
    statsd: undefined,
    prometheus: { port: 9090 },
  });
  expect(settings({ USE_PROMETHEUS: 'true', USE_STATSD: 'true', DISABLE_STATS: 'true' })).toMatchObject({
    statsd: undefined,
    prometheus: undefined,
  });
});

it("puts a flag before its own variable, and that before the reference's", () => {
  const env = { DEBUG_PORT: '1', LOG_LEVEL: 'WARNING' };
  expect(read(env)).toMatchObject({ debug: { port: 1 }, log: { level: 'warn' } });
  env.TOKENWELL_DEBUG_PORT = '2';
  expect(read(env).debug.port).toBe(2);
  expect(read(env, { args: ['--debug-port', '3', '--log-level', 'debug'] })).toMatchObject({
    debug: { port: 3 },
    log: { level: 'debug' },
  });
});

it.each([
  [':19001', { host: '127.0.0.1', port: 19001 }],
  ['[::1]:9', { host: '::1', port: 9 }],
])('reads PROMETHEUS_ADDR=%s', (PROMETHEUS_ADDR, address) => {
  expect(read({ USE_PROMETHEUS: '1', PROMETHEUS_ADDR }).prometheus).toEqual({ ...address, path: '/metrics' });
});

const MOGRIFYING = {
  USE_DOG_STATSD: 'true',
  USE_DOG_STATSD_MOGRIFIERS: 'A',
  DOG_STATSD_MOGRIFIER_A_NAME: 'x',
};

it.each([
  ['LOG_LEVEL', 'loud', {}],
  ['DEBUG_PORT', '70000', {}],
  ['NEAR_LIMIT_RATIO', '80%', {}],
  ['USE_STATSD', 'maybe', {}],
  ['USE_STATSD', 'true', { USE_DOG_STATSD: 'true' }],
  ['STATS_FLUSH_INTERVAL', '10', { USE_STATSD: 'true' }],
  ['STATSD_PORT', '0', { USE_STATSD: 'true' }],
  ['EXTRA_TAGS', 'a=b', { USE_STATSD: 'true' }],
  ['PROMETHEUS_ADDR', '9090', { USE_PROMETHEUS: 'true' }],
  ['PROMETHEUS_PATH', 'metrics', { USE_PROMETHEUS: 'true' }],
  ['TRACING_SAMPLING_RATE', 'half', { TRACING_ENABLED: 'true' }],
  ['DOG_STATSD_MOGRIFIER_A_PATTERN', '', MOGRIFYING],
  ['DOG_STATSD_MOGRIFIER_A_PATTERN', '(', MOGRIFYING],
  ['DOG_STATSD_MOGRIFIER_A_PATTERN', '[[:alpha:]]', MOGRIFYING],
])('refuses %s=%s by name', (name, value, others) => {
  expect(() => read({ ...others, [name]: value })).toThrow(
    expect.objectContaining({ code: 'INVALID_CONFIG', message: expect.stringContaining(name) }),
  );
});
