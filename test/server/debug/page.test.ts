import { writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { CHROMIUM, launchBrowser } from '../../support/browser.mjs';
import { limitsOf, monitored, perDay } from '../../support/monitored.js';
import { REDIS, startRedis } from '../../support/redis.mjs';
import { callOf, connect, descriptor } from '../../support/rls-client.js';
import { serve } from '../../support/tokenwell.mjs';

const LIMITS = limitsOf({ key: 'user', ...perDay(3) }, { key: 'path', detailed_metric: true, ...perDay(0) });
const MARKUP = '<img src=x onerror=alert(1)></script>';

describe.skipIf(!CHROMIUM)('the status page', () => {
  let browser: Awaited<ReturnType<typeof launchBrowser>>;
  beforeAll(async () => {
    browser = await launchBrowser();
  });
  afterAll(() => browser.close());

  async function open(url, options) {
    const page = await browser.newPage(options);
    onTestFinished(() => page.close());
    const requests = [];
    const problems = [];
    page.on('request', (request) => requests.push(request.url()));
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => problems.push(message.text()));
    const response = await page.goto(url);
    const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
    async function explain(key, value) {
      await page.getByLabel('Entry 1 key').fill(key);
      await page.getByLabel('Entry 1 value').fill(value);
      await page.keyboard.press('Enter');
    }
    return { page, response, requests, problems, shows, explain };
  }

  it('plots each rule, masks keys, explains a descriptor, and loads nothing from outside', async () => {
    const server = await monitored(LIMITS);
    for (let hit = 0; hit < 5; hit++) await server.hit({ user: 'SECRET' });
    await server.hit({ path: '/search' });
    await server.pass(2000);
    const { page, response, requests, problems, shows, explain } = await open(server.url);

    await shows('#health', 'Healthy');
    const rule = page.locator('.rule', { hasText: '3 per day' });
    expect(await rule.locator('.number').allInnerTexts()).toEqual(['3\n0.3/s', '2\n0.2/s']);
    const heightOf = (kind) => rule.locator(`.area.${kind}`).evaluate((area) => area.getBBox().height);
    expect((await heightOf('allowed')) / (await heightOf('denied'))).toBeCloseTo(3 / 5, 1);
    const [masked, shown] = await page.locator('#denied-keys code').allInnerTexts();
    expect([masked, shown]).toEqual([expect.stringMatching(/^•••• \w{8}$/), 'path=/search']);
    expect(await page.content()).not.toContain('SECRET');

    await explain('user', 'SECRET');
    await shows('#explained', '0 of 3 left');
    await shows('#explained', masked);
    await explain('usr', 'x');
    await shows('#explained', 'nothing at the top level matches usr=x');
    await page.getByText('Every limit, as loaded').click();
    await shows('#config-text', 'api.user: unit=DAY');

    expect(requests.filter((url) => !url.startsWith(`${server.url}/`) || url.includes('SECRET'))).toEqual([]);
    expect(response.headers()['content-security-policy']).toContain("default-src 'none'");
    expect(problems).toEqual([]);
  });

  it("keeps callers' text as text, and within a narrow screen", async () => {
    const server = await monitored(limitsOf({ key: MARKUP, detailed_metric: true, ...perDay(1) }));
    await server.hit({ [MARKUP]: `\u202e${'W'.repeat(5000)}` }, { cost: 2 });
    await server.hit({ [MARKUP]: 'x' }, {}, MARKUP);
    await server.engine.prefetch({
      call: callOf('api', descriptor({ [MARKUP]: 'y' })),
      client: 'one',
      name: MARKUP,
      reports: [{ sequence: 1 }],
      lifeMs: 1000,
    });
    server.monitoring.rulesFailed(MARKUP);
    const { page, problems, shows, explain } = await open(server.url, {
      viewport: { width: 360, height: 700 },
    });
    await explain('a', MARKUP);
    for (const part of ['rules', 'denied-keys', 'misses', 'holders', 'alerts', 'explained'])
      await shows(`#${part}`, MARKUP);
    expect(await page.locator('#holders code').first().innerText()).toBe(MARKUP);
    await shows('#denied-keys', '\\u{202e}WWW');
    expect(await page.locator('main img').count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    expect(problems).toEqual([]);
  });

  it('lists the busiest of many rules, and finds the others', async () => {
    const values = Array.from({ length: 300 }, (_, index) => `tenant-${index}`);
    const server = await monitored(limitsOf(...values.map((value) => ({ key: 'id', value, ...perDay(1) }))));
    await server.hit({ id: 'tenant-250' });
    await server.pass(2000);
    const { page, shows } = await open(server.url);
    await shows('#rules', 'These are 100 of 300 rules');
    expect(await page.locator('.rule code').first().innerText()).toBe('id=tenant-250');
    await page.getByLabel('Filter rules').fill('tenant-299');
    await shows('#rules', 'id=tenant-299');
    expect(await page.locator('.rule code').count()).toBe(1);
  });

  it('asks for the token, and keeps it for the tab', async () => {
    const server = await monitored(LIMITS, { token: 'right' });
    const { page, shows } = await open(server.url);
    for (const [token, selector, text] of [
      ['wrong', '#sign-in', 'refused that token'],
      ['right', '#health', 'Healthy'],
    ]) {
      await page.getByLabel('Token').fill(token);
      expect(await page.content()).not.toContain('3 per day');
      await page.keyboard.press('Enter');
      await shows(selector, text);
    }
    await page.reload();
    await shows('#rules', '3 per day');
  });

  it.skipIf(!REDIS)('follows a real server through a bad reload, a lost store and its own end', async () => {
    const redis = await startRedis();
    const server = await serve({ limits: LIMITS, args: ['--store', redis.url, '--store-timeout-ms', 5000] });
    const client = connect(server.grpc);
    onTestFinished(() => client.close());
    const call = () => client.decide(callOf('api', descriptor({ path: '/live' })));
    const { page, shows } = await open(`http://${server.debug}`);
    await shows('#health', 'Healthy');

    await call();
    writeFileSync(server.config, 'domain: api\ndescriptors: [{ key: a, rate_limt: {} }]');
    await shows('#denied-keys', 'path=/live');
    await shows('#alerts', /limits\.yaml:2:\d+: .*rate_limt/);

    await redis.stop('SIGKILL');
    await expect(call()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await shows('#health', 'Store down');
    expect(await page.title()).toBe('Store down · Tokenwell');
    const metrics = await (await fetch(`http://${server.debug}/metrics`)).text();
    expect(metrics).toContain('tokenwell_store_up{store="redis"} 0');
    expect(metrics).toContain('ratelimit_service_should_rate_limit_error{err_type="redis_error"} 1');

    await server.stop();
    await shows('#trouble', 'The server is not answering');
    await shows('#denied-keys', 'path=/live');
  });
});
