// Listeners in this process, in front of a real engine on a clock that stands still.
import { onTestFinished } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { Engine } from '../../src/engine/engine.js';
import { parseRules } from '../../src/rules/files/load-rules.js';
import { listenGrpc } from '../../src/server/grpc/listener.js';
import { Readiness } from '../../src/server/readiness.js';
import { createRlsHandler } from '../../src/server/rls/handler.js';
import { VirtualClock } from '../../src/sim/virtual-clock.js';
import { MemoryStore } from '../../src/store/memory/memory-store.js';
import { createLogger } from '../../src/telemetry/log.js';
import { SHOULD_RATE_LIMIT } from '../../src/wire/protos.js';

const { ruleSet } = parseRules(`
domain: demo
descriptors:
  - { key: user, rate_limit: { unit: day, requests_per_unit: 3 } }
  - { key: crowd, rate_limit: { unit: day, requests_per_unit: 500 } }
`);

export function engineHandler() {
  const clock = new VirtualClock(0);
  return createRlsHandler(new Engine({ rules: ruleSet, store: new MemoryStore({ clock }), clock }));
}

export const echo = async (message) => message;

/** Holds each call until `release`, and then lets all through. */
export function held(handler = echo) {
  const gate = { started: 0, finished: 0 };
  const released = new Promise((resolve) => {
    gate.release = resolve;
  });
  gate.handler = async (message, header) => {
    gate.started++;
    await released;
    return handler(message, header).finally(() => gate.finished++);
  };
  return gate;
}

export function errorLog() {
  const errors = [];
  return {
    errors,
    log: createLogger({ level: 'error', format: 'json' }, { write: (line) => errors.push(line) }),
  };
}

export const BIDI = '/test.Service/Bidi';

/** A service with one streaming method of bytes, which grpc-js answers. */
function bidiService(onStream) {
  const method = { ...SHOULD_RATE_LIMIT, path: BIDI, requestStream: true, responseStream: true };
  const proto = 'envoy/service/ratelimit/v3/rls.proto';
  return { name: 'test.Service', proto, definition: { Bidi: method }, handlers: { Bidi: onStream } };
}

/** `kind` is `fast`, or `grpc` for grpc-js alone. `onStream` serves BIDI. It closes with the test. */
export async function open(kind, { handler = engineHandler(), onStream, ...options } = {}) {
  const readiness = new Readiness();
  const { errors, log } = errorLog();
  const listener = await listenGrpc({
    address: { host: '127.0.0.1', port: 0 },
    fastPath: kind === 'fast',
    services: onStream ? [bidiService(onStream)] : [],
    ...{ handler, readiness, clock: systemClock, log, onIncident() {}, ...options },
  });
  onTestFinished(() => listener.close(0));
  return { ...listener, port: Number(listener.address.split(':')[1]), readiness, errors };
}
