import { expect, test } from 'vitest';
import { describeAddress, parseRedisUrl } from '../../../src/store/redis/redis-address.js';

test.each([
  ['redis://db.test', { topology: { kind: 'single', host: 'db.test', port: 6379 }, db: 0, tls: undefined }],
  [
    'valkeys://ada:hunter2@[::1]:7000/3',
    { topology: { host: '::1' }, username: 'ada', password: 'hunter2', db: 3, tls: {} },
  ],
  ['redis+cluster://a.test,b.test:7001', { topology: { nodes: [{ port: 6379 }, { port: 7001 }] } }],
  [
    'redis+sentinel://a.test/main/2?sentinel_password=hunter2',
    { topology: { name: 'main', nodes: [{ port: 26379 }], auth: { password: 'hunter2' } }, db: 2 },
  ],
  ['redis+unix:///run/redis.sock', { topology: { path: '/run/redis.sock' } }],
])('%s is understood, and described without its password', (url, expected) => {
  expect(parseRedisUrl(url)).toMatchObject(expected);
  expect(describeAddress(parseRedisUrl(url))).not.toContain('hunter2');
});

test.each([
  ['http://:hunter2@a.test', 'must be "memory"'],
  ['redis://:hunter2@', 'needs host:port'],
  ['redis://:hunter2?@a.test', '%3F'],
  ['redis://:hunter2%@a.test', '%25'],
  ['redis://:hunter2@a.test:70000', 'needs host:port'],
  ['redis://:hunter2@a.test,b.test', 'several hosts'],
  ['redis://a.test/hunter2', 'database number'],
  ['redis://a.test?password=hunter2', 'unknown parameter'],
  ['redis://:hunter2@a.test?ca=x', 'must use rediss'],
  ['rediss://:hunter2@a.test?ca=/no/such/file', 'cannot be read'],
  ['redis+cluster://:hunter2@a.test/1', 'none on a Cluster'],
  ['redis+sentinel://:hunter2@a.test', "primary's name"],
  ['redis+unix://:hunter2@', 'absolute path'],
  ['redis+unix://:hunter2@run/redis.sock', 'absolute path'],
])('%s is refused with the cause, and without its password', (url, cause) => {
  expect(() => parseRedisUrl(url)).toThrow(cause);
  expect(() => parseRedisUrl(url)).not.toThrow('hunter2');
});
