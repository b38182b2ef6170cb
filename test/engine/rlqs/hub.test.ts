import { describe, expect, test } from 'vitest';
import { TokenwellError } from '../../../src/base/errors.js';
import { Engine } from '../../../src/engine/engine.js';
import { RlqsHub } from '../../../src/engine/rlqs/hub.js';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { poisson, seededRandom } from '../../../src/sim/arrivals.js';
import { MemoryStore } from '../../../src/store/memory/memory-store.js';
import { bucketRule, createFleet, rule, rulesOf, times } from '../../support/fleet.js';
import { callOf, descriptor } from '../../support/rls-client.js';

const usageOf = (fields, counts = {}) => ({
  id: JSON.stringify(fields),
  ...descriptor(fields),
  elapsedMs: 0,
  allowed: 1,
  denied: 0,
  ...counts,
});

/** Envoy's filter, for one bucket: fixed five-second reports, and a new bucket at the old one's fill. */
class QuotaFilter {
  counts = { allowed: 0, denied: 0 };
  constructor(site, phaseMs) {
    this.site = site;
    const tick = () => {
      this.timer = site.clock.after(5000, tick);
      if (this.known)
        this.report(Math.floor((site.clock.monotonicMs() - this.reportedAtMs - 1) / 1000) * 1000);
    };
    this.timer = site.clock.after(phaseMs, tick);
  }
  report(elapsedMs) {
    const { hub, clock } = this.site;
    if (this.hub !== hub)
      [this.hub, this.session] = [
        hub,
        hub?.open({ send: (actions) => this.apply(actions[0].action), fail: expect.unreachable }),
      ];
    void this.session?.report({
      domain: 'test',
      usages: [usageOf({ k: 'a' }, { ...this.counts, elapsedMs: Math.max(0, elapsedMs) })],
    });
    [this.counts, this.reportedAtMs, this.known] = [{ allowed: 0, denied: 0 }, clock.monotonicMs(), true];
  }
  apply(action) {
    const old = this.action;
    this.refill();
    if (action === 'abandon') this.known = false;
    else if (action.burst && (action.burst !== old?.burst || action.perSecond !== old.perSecond)) {
      this.tokens = old?.burst ? Math.floor((this.tokens / old.burst) * action.burst) : action.burst;
    }
    this.action = action === 'abandon' ? undefined : action;
  }
  refill() {
    const nowMs = this.site.clock.monotonicMs();
    if (this.action?.burst)
      this.tokens = Math.min(
        this.action.burst,
        this.tokens + (this.action.perSecond * (nowMs - this.atMs)) / 1000,
      );
    this.atMs = nowMs;
  }
  request() {
    this.refill();
    const allowed = this.action?.burst ? this.tokens >= 1 : this.action !== 'deny';
    if (allowed) this.tokens--;
    this.counts[allowed ? 'allowed' : 'denied']++;
    if (!this.known) this.report(0);
    return allowed;
  }
  stop() {
    this.timer.cancel();
    this.hub.close(this.session);
  }
}

function siteOn(rules, { caps, options } = {}) {
  const { clock, engine } = createFleet(rules, { options });
  const site = { clock, engine, hub: new RlqsHub(engine, caps) };
  const random = seededRandom(1);
  const proxies = [new QuotaFilter(site, 5000), new QuotaFilter(site, 1700)];
  const callers = [
    ...proxies.map((proxy) => () => proxy.request()),
    async () => !(await site.engine.decide(callOf('test', descriptor({ k: 'a' })))).over,
  ];
  /** Offers each proxy, and then RLS, so many a second. Gives the rates admitted. */
  async function offer(rates, seconds) {
    const fromMs = clock.monotonicMs();
    const toMs = fromMs + seconds * 1000;
    const arrivals = rates.flatMap((perSecond, client) =>
      poisson({ client, perSecond, fromMs, toMs }, random),
    );
    const admitted = rates.map(() => 0);
    for (const { atMs, client } of arrivals.sort((a, b) => a.atMs - b.atMs)) {
      await clock.runTo(atMs);
      admitted[client] += Number(await callers[client]());
    }
    await clock.runTo(toMs);
    const offered = (client) => arrivals.filter((arrival) => arrival.client === client).length;
    const total = admitted.reduce((sum, count) => sum + count);
    return {
      total,
      inAll: total / seconds,
      each: admitted.map((count) => count / seconds),
      kept: admitted.map((count, client) => count / offered(client)),
    };
  }
  const settled = (rates) => offer(rates, 12).then(() => offer(rates, 20));
  function stream() {
    const actions = [];
    const session = site.hub.open({ send: (sent) => actions.push(...sent), fail: expect.unreachable });
    const report = (...usages) =>
      session.report({ domain: 'test', usages }).then(() => actions.at(-1)?.action);
    return { actions, session, report };
  }
  return Object.assign(site, { proxies, offer, settled, stream });
}

function expectWithin(value, least, most) {
  expect(value).toBeGreaterThanOrEqual(least);
  expect(value).toBeLessThanOrEqual(most);
}

describe.each(ALGORITHMS)('two proxies on 200 a second, as a %s', (algorithm) => {
  const site = () => siteOn([rule(200, 'second', { algorithm })]);

  test('400 and 400 split the limit evenly', async () => {
    const { inAll, each } = await site().settled([400, 400]);
    expectWithin(inAll, 190, 210);
    expectWithin(each[0] / each[1], 0.9, 1.1);
  });

  test('600 and 40 leave the light one nearly all of its traffic', async () => {
    const { inAll, kept } = await site().settled([600, 40]);
    expectWithin(inAll, 190, 210);
    expect(kept[1]).toBeGreaterThanOrEqual(0.95);
  });

  test('100 and 50 pass', async () => {
    expect(Math.min(...(await site().settled([100, 50])).kept)).toBeGreaterThanOrEqual(0.995);
  });

  test('400 through RLQS and 400 through RLS draw on one budget, and both get some', async () => {
    const { inAll, each } = await site().settled([400, 0, 400]);
    expectWithin(inAll, 180, 220);
    expect(Math.min(each[0], each[2])).toBeGreaterThan(80);
  });

  test('when one stops, the other has the whole limit without waiting for a report', async () => {
    const { settled, offer, proxies } = site();
    await settled([400, 400]);
    proxies[1].stop();
    await offer([400], 0.2);
    expectWithin((await offer([400], 2)).inAll, 190, 210);
  });

  test('they stay limited through a restart of the server', async () => {
    const own = site();
    await own.settled([400, 400]);
    const { hub, clock, engine } = own;
    for (const { session } of own.proxies) hub.close(session, { proxyLivesOn: true });
    own.hub = undefined;
    expectWithin((await own.offer([400, 400], 8)).inAll, 190, 210);
    own.hub = new RlqsHub(
      new Engine({ rules: engine.context.rules, store: new MemoryStore({ clock }), clock }),
    );
    expectWithin((await own.offer([400, 400], 6)).inAll, 190, 310);
    expectWithin((await own.offer([400, 400], 10)).inAll, 190, 210);
  });

  test('a daily quota runs out, near its limit, for proxies and direct callers alike', async () => {
    const { offer } = siteOn([rule(3000, 'day', { algorithm, charge_rejected: false })]);
    expectWithin((await offer([60, 30, 20], 60)).total, 2950, 3050);
    expect((await offer([60, 30, 20], 20)).total).toBeLessThanOrEqual(2);
  });
});

test('a bucket id matches the rule tree in whichever order leads to a rule, on the counter that RLS uses', async () => {
  const nested = (key, inner) => ({ key, descriptors: [inner] });
  const rules = [
    nested('z', { key: 'dead-end' }),
    nested('k', rule(5, 'day', {}, { key: 'z' })),
    nested('a', rule(0, 'day')),
  ];
  const { engine, stream } = siteOn(rules);
  await stream().report(usageOf({ z: '1', k: '2' }, { allowed: 5 }));
  expect((await engine.decide(callOf('test', descriptor({ k: '2', z: '1' })))).over).toBe(true);
  expect(await stream().report(usageOf({ k: '1', a: '2' }))).toBe('deny');
  expect(await stream().report(usageOf({ k: '1', a: '2', extra: '3' }))).toBe('allow');
});

test.each([
  ['a shadow rule', rule(0, 'second', {}, { shadow_mode: true }), 'allow'],
  ['an unlimited rule', { key: 'k', rate_limit: { unlimited: true } }, 'allow'],
  ['a limit of zero', rule(0, 'second'), 'deny'],
  ['a lower limit', rule(10, 'second'), { perSecond: 5, burst: 2 }],
])('a reload to %s reaches the proxy without a report', async (_, next, action) => {
  const { engine, clock, stream } = siteOn([rule(200, 'second')]);
  const proxies = [stream(), stream()];
  for (const proxy of proxies) await proxy.report(usageOf({ k: 'a' }, { allowed: 5000, elapsedMs: 5000 }));
  engine.setRules(rulesOf([next]));
  await clock.advance(1000);
  for (const { actions } of proxies) expect(actions.at(-1).action).toEqual(action);
});

test('an idle bucket is abandoned, and its share freed', async () => {
  const { offer, proxies, hub, clock } = siteOn([rule(200, 'second')]);
  await offer([400], 6);
  expect((await offer([0, 0, 50], 1)).total).toBe(0);
  await clock.advance(40_000);
  expect([proxies[0].known, hub.load.buckets, hub.load.bytes]).toEqual([false, 0, 0]);
  expect((await offer([0, 0, 150], 1)).kept[2]).toBe(1);
});

test('past the caps, a stream is refused, a bucket is limited alone, and a long id is forgotten', async () => {
  const { stream, hub } = siteOn([rule(20, 'second')], { caps: { streams: 1, buckets: 1 } });
  const { report } = stream();
  expect(stream).toThrow('streams are open');
  await report(usageOf({ k: 'first' }));
  expect(await report(usageOf({ k: 'second' }))).toEqual({ perSecond: 20, burst: 20 });
  expect(await report(usageOf({ k: 'x'.repeat(2000) }))).toBe('abandon');
  expect(hub.load).toMatchObject({ buckets: 1, capsReached: { streams: 1, buckets: 2 } });
});

test.each([
  ['error', { perSecond: 20, burst: 10 }],
  ['allow', 'allow'],
  ['deny', 'deny'],
])('when the store fails under %s, the proxy is told %o', async (onStoreError, action) => {
  const { stream, engine } = siteOn([rule(20, 'second')], { options: { onStoreError } });
  const { report, actions } = stream();
  await report(usageOf({ k: 'a' }));
  engine.context.store.share = () => Promise.reject(new TokenwellError('UNAVAILABLE', 'down'));
  expect([await report(usageOf({ k: 'a' })), actions.length]).toEqual([action, 2]);
});

describe('while the store fails', () => {
  const fail = ({ context }) => {
    context.store.share = () => Promise.reject(new TokenwellError('UNAVAILABLE', 'down'));
  };

  test.each([
    ['a new bucket is limited alone', rule(20, 'second'), 'error', { perSecond: 20, burst: 20 }],
    ['a limit of zero denies', rule(0, 'second'), 'error', 'deny'],
    ['a shadow rule allows', rule(20, 'second', {}, { shadow_mode: true }), 'deny', 'allow'],
  ])('%s', async (_, limit, onStoreError, action) => {
    const { stream, engine } = siteOn([limit], { options: { onStoreError } });
    fail(engine);
    expect(await stream().report(usageOf({ k: 'a' }))).toEqual(action);
  });

  test.each([
    [300, 100, 310],
    [1_000_000, 1100, 1300],
  ])('an hourly quota of %i admits %i to %i of a minute at 20 a second', async (quota, least, most) => {
    const { offer, engine } = siteOn([rule(quota, 'hour')]);
    const before = await offer([20], 6);
    fail(engine);
    expectWithin(before.total + (await offer([20], 54)).total, least, most);
  });
});

test('a burst after a quiet spell passes while a long window has plenty left', async () => {
  const { proxies, clock } = siteOn([rule(1_000_000, 'hour')]);
  proxies[0].request();
  await clock.advance(11_000);
  expect(times(200, () => proxies[0].request())).not.toContain(false);
});

test('new proxies leave direct callers a part of a long window, and of a short one that they use', async () => {
  for (const unit of ['hour', 'second']) {
    const { proxies, offer, engine } = siteOn([rule(300, unit)]);
    await engine.decide(callOf('test', descriptor({ k: 'a' })));
    for (const proxy of proxies) proxy.request();
    expect((await offer([0, 0, 10], 3)).kept[2]).toBe(1);
  }
});

test.each([
  [600, 'minute', 10],
  [10, 'second', 1],
])('a bucket of %i a %s with a burst of %i is shared with direct callers', async (rate, unit, burst) => {
  const { inAll, each } = await siteOn([bucketRule(rate, unit, burst)]).settled([100, 0, 100]);
  expectWithin(inAll, 9, 10.5);
  expectWithin(each[2], 4.5, 5.5);
});

test('a report of many buckets lets other work run, and is answered in one message', async () => {
  const { hub, clock } = siteOn([rule(20, 'second')]);
  const sizes = [];
  const session = hub.open({ send: (actions) => sizes.push(actions.length), fail: expect.unreachable });
  void session.report({ domain: 'test', usages: times(1000, (index) => usageOf({ k: `${index}` })) });
  let seen;
  clock.after(0, () => {
    seen = hub.load.buckets;
  });
  await clock.advance(1);
  expect(seen).toBeLessThan(200);
  expect(sizes).toEqual([1000]);
});

describe('on a store that takes 50 ms to answer', () => {
  const BUCKETS = 2560;
  function slowSite(buckets = BUCKETS) {
    const { hub, clock, engine } = siteOn([rule(20, 'second')]);
    const { store } = engine.context;
    const link = { down: false, calls: 0, used: 0, inFlight: 0, mostInFlight: 0, answeredAtMs: undefined };
    const [share, status] = [store.share.bind(store), store.status.bind(store)];
    store.status = () => ({ ...status(), healthy: !link.down });
    store.share = async (...args) => {
      if (link.down) throw new TokenwellError('UNAVAILABLE', 'down');
      link.calls++;
      link.used += args[1].used ?? 0;
      link.mostInFlight = Math.max(link.mostInFlight, ++link.inFlight);
      await clock.sleep(50);
      link.inFlight--;
      return share(...args);
    };
    const send = () => Object.assign(link, { answeredAtMs: clock.monotonicMs() });
    const session = hub.open({ send, fail: expect.unreachable });
    const usages = times(buckets, (index) => usageOf({ k: `${index}` }));
    const close = () => hub.close(session);
    return { hub, clock, link, close, report: () => void session.report({ domain: 'test', usages }) };
  }

  test('a large report has a bounded number of buckets in flight', async () => {
    const { clock, link, report } = slowSite();
    report();
    await clock.advance(3000);
    expect(link).toMatchObject({ mostInFlight: 256, answeredAtMs: (BUCKETS / 256) * 50 });
  });

  test('a stream that closes during a report is charged all of it, and leaves nothing', async () => {
    const { hub, clock, link, close, report } = slowSite();
    report();
    await clock.advance(60);
    close();
    report();
    await clock.advance(3000);
    expect([link.used, link.answeredAtMs, hub.load.buckets]).toEqual([BUCKETS, undefined, 0]);
  });

  test('each bucket is asked about once when an outage ends, however long that takes', async () => {
    const { clock, link, report } = slowSite(BUCKETS * 3);
    link.down = true;
    report();
    await clock.advance(100);
    link.down = false;
    await clock.advance(8000);
    expect(link.calls).toBe(BUCKETS * 3);
  });
});
