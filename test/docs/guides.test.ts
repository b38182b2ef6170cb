import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { ON_LOOPBACK } from '../support/drop-in.mjs';
import { awayFromEdge, run } from '../support/processes.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { serve, tokenwell } from '../support/tokenwell.mjs';
import { follow } from './reader.mjs';

test.skipIf(!REDIS)("a replacement for envoyproxy/ratelimit counts on from that server's keys", async () => {
  const guide = await follow('guides/replace-ratelimit.md');
  const redis = await startRedis({ port: guide.ports[6379] });
  expect(await guide.shell('tokenwell check')).toMatchObject({ code: 0, stderr: '' });
  await guide.launch('tokenwell serve', 8081, ON_LOOPBACK);
  await awayFromEdge(86_400_000, 60_000);
  await guide.expectShown('tokenwell call');

  const [key] = await command(redis, 'KEYS', 'shop_*');
  expect(await command(redis, 'INCRBY', key, 99)).toBe(100);
  expect((await guide.shell('tokenwell call')).stdout).toMatch(/^OVER_LIMIT/);
});

for (const store of ['memory', 'Redis']) {
  const testOnStore = test.skipIf(store === 'Redis' && !REDIS);
  const variables = async () => (store === 'Redis' ? { REDIS_URL: (await startRedis()).url } : {});

  testOnStore(`a login on ${store} allows five guesses after each success`, async () => {
    const guide = await follow('guides/node-api.md');
    const app = await guide.launch('node app.mjs', 3000, await variables());
    await awayFromEdge(900_000);
    await guide.expectShown('for password in');
    const response = await fetch(`http://127.0.0.1:${guide.ports[3000]}/`);
    expect([response.status, response.headers.get('ratelimit-limit')]).toEqual([200, '100']);
    expect(app.stderr).toBe('');
  });

  testOnStore(`calls to a vendor on ${store} are all answered, and not at once`, async () => {
    const guide = await follow('guides/vendor-api.md');
    const vendor = await guide.launch('node -e', 3000);
    const env = await variables();
    const startMs = Date.now();
    await guide.expectShown('node geocode.mjs', env);
    await vendor.until(() => vendor.stdout.split('\n').length > 20);
    expect(Number(vendor.stdout.split('\n')[19]) - startMs).toBeGreaterThan(2000);
  });
}

test("a model's client waits, sends and settles, and the process then ends", async () => {
  const guide = await follow('model-apis.md');
  await guide.launch('tokenwell serve', 8081);
  // More than the bucket holds and refills in a minute, so that the settlement shows on a slow machine.
  const reply = JSON.stringify({ usage: { total_tokens: 5_000_000 } });
  const vendor = createServer((_, response) =>
    response.setHeader('content-type', 'application/json').end(reply),
  );
  onTestFinished(() => vendor.close().closeAllConnections());
  await once(vendor.listen(0, '127.0.0.1'), 'listening');
  const program = [
    guide.block('import OpenAI'),
    "const prompt = 'hello', ask = async () => ({ usage: { total_tokens: 7 } });",
    guide.block('limiter.run('),
    "const { usage } = await interactive.chat.completions.create({ model: 'gpt', messages: [] });",
    'console.log(reply.usage.total_tokens, usage.total_tokens);',
    guide.block('limiter.drain()'),
  ];
  const env = { OPENAI_API_KEY: 'none', OPENAI_BASE_URL: `http://127.0.0.1:${vendor.address().port}` };
  expect(
    await run(process.execPath, ['--input-type=module', '-e', program.join('\n')], {
      cwd: guide.folder,
      env,
    }),
  ).toEqual({ code: 0, stdout: '7 5000000\n', stderr: '' });
  const address = `127.0.0.1:${guide.ports[8081]}`;
  expect((await tokenwell('call', '--address', address, '--domain', 'models', 'tokens=gpt')).code).toBe(2);
});

test('the commands for troubleshooting tell what the page says that they do', async () => {
  const page = await follow('troubleshooting.md');
  await serve({ args: ['--grpc-port', page.ports[8081], '--http-port', page.ports[8080]] });
  expect((await page.shell('tokenwell explain')).stdout).toContain('did you mean user=ada?');
  expect((await page.shell('tokenwell inspect')).stdout.match(/5 of 5 left/g)).toHaveLength(2);
  expect((await page.shell('/healthcheck')).stdout).toBe('OK');
});
