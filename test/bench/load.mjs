// The two sources of load: our own generator, and h2load for a request that never changes.
import { SHOULD_RATE_LIMIT } from '../../dist/wire/protos.js';
import { run, tempFile } from '../support/processes.mjs';
import { LoadConnection } from './load-connection.mjs';

export const CONNECTIONS = 4;
export const STREAMS = 32;
const SILENCE_MS = 15_000;

/**
 * Sends `nextBody()` for `seconds`, or `calls` times, and waits for every answer. With a `rate`, calls
 * are due on a schedule and timed from when they were due, so a stall is charged to all that it delays.
 */
export async function generate(server, nextBody, options) {
  const {
    rate,
    seconds = Infinity,
    connections: count = CONNECTIONS,
    streams = rate ? 1000 : STREAMS,
  } = options;
  const calls = options.calls ?? (rate ? Math.round(rate * seconds) : Infinity);
  const result = { sent: 0, ok: 0, over: 0, failed: 0 };
  const latenciesMs = new Float64Array(rate ? calls : 0);
  const lagsMs = new Float64Array(rate ? calls : 0);
  const answered = () => result.ok + result.over + result.failed;
  let startMs;
  let settle;
  const finished = new Promise((resolve) => {
    settle = resolve;
  });

  function topUp(connection) {
    if (startMs === undefined) return;
    const late = !rate && performance.now() - startMs >= seconds * 1000;
    while (!rate && !late && result.sent < calls && connection.hasRoom) {
      connection.call(nextBody(), 0);
      result.sent++;
    }
    if ((late || result.sent === calls) && answered() === result.sent) settle();
  }
  const events = {
    onAnswer(outcome, dueMs) {
      if (rate) latenciesMs[answered()] = performance.now() - dueMs;
      result[outcome]++;
    },
    onRead: topUp,
    onError: (error) => settle(error),
  };
  const connections = await Promise.all(
    Array.from({ length: count }, () => LoadConnection.open(server, streams, events)),
  );

  // Polled, because timers are a millisecond coarse.
  let poll;
  function keepSchedule() {
    for (const nowMs = performance.now(); result.sent < calls; ) {
      const dueMs = startMs + (result.sent * 1000) / rate;
      const connection = connections[result.sent % count];
      if (dueMs > nowMs || !connection.hasRoom) break;
      lagsMs[result.sent++] = nowMs - dueMs;
      connection.call(nextBody(), dueMs);
    }
    for (const connection of connections) connection.flush();
    if (result.sent < calls) poll = setImmediate(keepSchedule);
  }

  let answeredBefore = 0;
  const watchdog = setInterval(() => {
    if (answered() === answeredBefore) settle(new Error('the server stopped answering'));
    answeredBefore = answered();
  }, SILENCE_MS);
  startMs = performance.now();
  for (const connection of connections) {
    topUp(connection);
    connection.flush();
  }
  if (rate) keepSchedule();
  const error = await finished;
  const elapsedSeconds = (performance.now() - startMs) / 1000;
  clearInterval(watchdog);
  clearImmediate(poll);
  for (const { socket } of connections) socket.destroy();
  if (error) throw new Error(`${server.address}: ${error.message}`);
  return { ...result, elapsedSeconds, latenciesMs, lagsMs };
}

/** h2load sees only HTTP statuses, and leaves the calls in flight at the end unanswered. */
export async function runH2load(args) {
  const { code, stdout, stderr } = await run('h2load', args.map(String));
  const counts = /(\d+) started, (\d+) done, (\d+) succeeded/.exec(stdout)?.map(Number);
  if (code !== 0 || !counts) throw new Error(`h2load failed:\n${stdout}${stderr}`);
  const [, sent, done, ok] = counts;
  return { sent, ok, over: 0, failed: done - ok };
}

export async function h2load(address, body, { seconds }) {
  const result = await runH2load([
    ...[
      '-D',
      `${Math.round(seconds * 1000)}ms`,
      '-c',
      CONNECTIONS,
      '-m',
      STREAMS,
      '-d',
      tempFile('body', body),
    ],
    ...[
      '-H',
      'content-type: application/grpc',
      '-H',
      'te: trailers',
      `http://${address}${SHOULD_RATE_LIMIT.path}`,
    ],
  ]);
  return { ...result, elapsedSeconds: seconds };
}
