import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { connect } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { type Clock, repeat } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { type Chunks, toChunks } from '../base/lines.js';
import { inSlices, type Work } from '../base/slices.js';
import type { Logger } from './log.js';
import { counter, type Metric } from './metric.js';
import type { Recorder } from './recorder.js';
import { mergeStats, RESPONSE_TIME_STAT, referenceStats } from './reference-stats.js';
import type { HostAndPort, StatsdSettings } from './settings.js';
import { statsdLine } from './statsd-line.js';

// hot-shots does not do the sending, because it depends on unix-dgram: a native add-on, which npm would
// download and try to compile at every install of this package, the SDK's included.

const TIMEOUT_MS = 2000;
/** What fits one Ethernet frame. */
const MAX_DATAGRAM_BYTES = 1432;

/** A connection for each flush: none lies dead between flushes, and no queue grows while the sink is away. */
function sendTcp({ host, port }: HostAndPort, text: Chunks): Promise<void> {
  return new Promise((resolve, reject) => {
    const socket = connect({ host, port, timeout: TIMEOUT_MS });
    socket.on('error', reject).on('timeout', () => socket.destroy(new Error('it did not answer in time')));
    for (const chunk of text) socket.write(chunk);
    socket.on('finish', resolve).resume().end();
  });
}

function* datagrams(lines: readonly string[]): Generator<string> {
  let datagram = '';
  for (const line of lines) {
    if (datagram !== '' && Buffer.byteLength(datagram + line) >= MAX_DATAGRAM_BYTES) {
      yield datagram;
      datagram = '';
    }
    datagram += `${line}\n`;
  }
  yield datagram;
}

async function sendUdp({ host, port }: HostAndPort, lines: readonly string[]): Promise<void> {
  // UDP cannot tell which of a name's addresses listens, and agents mostly take IPv4.
  const { address, family } = await lookup(host, { verbatim: false });
  const socket = createSocket(family === 6 ? 'udp6' : 'udp4');
  try {
    await new Promise<void>((resolve, reject) =>
      socket.on('error', reject).bind({ exclusive: true }, resolve),
    );
    for (const datagram of datagrams(lines)) {
      await new Promise<void>((resolve, reject) =>
        socket.send(datagram, port, address, (error) => (error ? reject(error) : resolve())),
      );
      // A datagram is sent at once, so the loop would otherwise never let a call be read.
      await setImmediate();
    }
  } finally {
    socket.close();
  }
}

export interface Statsd {
  metrics(): Metric[];
  /** Sends what is left. */
  close(): Promise<void>;
}

/** Sends what each counter has grown by, at intervals. What a flush fails to send goes with the next. */
export function startStatsd(
  settings: StatsdSettings,
  recorder: Recorder,
  { clock, log }: { clock: Clock; log: Logger },
): Statsd {
  let sent = new Map<string, number>();
  let flushing: Promise<void> | undefined;
  let failing = false;
  let failures = 0;

  function* linesFor(totals: ReadonlyMap<string, number>): Work<string[]> {
    const lines: string[] = [];
    for (const [stat, total] of totals) {
      const growth = total - (sent.get(stat) ?? 0);
      if (growth > 0) lines.push(statsdLine(stat, `${growth}|c`, settings));
      yield;
    }
    const { samplesMs, rate } = recorder.latency.takeSamples();
    for (const sampleMs of samplesMs) {
      lines.push(
        statsdLine(RESPONSE_TIME_STAT, `${sampleMs.toFixed(3)}|ms${rate < 1 ? `|@${rate}` : ''}`, settings),
      );
    }
    return lines;
  }

  async function flush(): Promise<void> {
    const totals = await inSlices(clock, mergeStats(referenceStats(recorder)));
    const lines = await inSlices(clock, linesFor(totals));
    if (lines.length === 0) return;
    try {
      await (settings.protocol === 'tcp'
        ? sendTcp(settings, await inSlices(clock, toChunks(lines)))
        : sendUdp(settings, lines));
      sent = totals;
      if (failing) log.info('StatsD is taking stats again');
      failing = false;
    } catch (error) {
      failures++;
      const cause = messageOf(error) || 'it cannot be reached';
      if (!failing)
        log.warn(`stats are kept until StatsD at ${settings.host}:${settings.port} takes them: ${cause}`);
      failing = true;
    }
  }

  const timer = repeat(clock, settings.flushIntervalMs, () => {
    flushing ??= flush().finally(() => {
      flushing = undefined;
    });
  });
  return {
    metrics: () => [counter('tokenwell_statsd_failures_total', 'Flushes to StatsD that failed.', failures)],
    async close() {
      timer.cancel();
      await flushing;
      await flush();
    },
  };
}
