import { Agent, get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import protobuf from 'protobufjs/minimal.js';

const agent = new Agent({ keepAlive: true, maxSockets: 64 });

/** One request through Envoy. A header may hold any bytes. */
export function request(url, headers) {
  const sentAtMs = performance.now();
  return new Promise((resolve) => {
    const done = (status) => resolve({ status, sentAtMs, tookMs: performance.now() - sentAtMs });
    get(url, { agent, headers }, (response) =>
      response.resume().once('end', () => done(response.statusCode)),
    ).once('error', () => done(0));
  });
}

/** Sends evenly for so long, and resolves to every result. */
export async function offer(url, headers, { perSecond, seconds }) {
  const startMs = performance.now();
  const results = [];
  while (results.length < perSecond * seconds) {
    const dueMs = startMs + (1000 * results.length) / perSecond - performance.now();
    if (dueMs > 0) await sleep(dueMs);
    results.push(request(url, headers));
  }
  return Promise.all(results);
}

/** An RLQS report of one allowed request in each bucket. A bucket is `{ key: value }`. */
export function reportOf(domain, buckets) {
  const writer = protobuf.Writer.create().uint32(10).string(domain);
  for (const bucket of buckets) {
    writer.uint32(18).fork().uint32(10).fork();
    for (const [key, value] of Object.entries(bucket))
      writer.uint32(10).fork().uint32(10).string(key).uint32(18).string(value).ldelim();
    writer.ldelim().uint32(24).uint32(1).ldelim();
  }
  return writer.finish();
}
