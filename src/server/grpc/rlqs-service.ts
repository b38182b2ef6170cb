import type { ServerDuplexStream } from '@grpc/grpc-js';
import type { Clock } from '../../base/clock.js';
import { TokenwellError } from '../../base/errors.js';
import { inSlices } from '../../base/slices.js';
import type { RlqsHub } from '../../engine/rlqs/hub.js';
import type { RlqsSession } from '../../engine/rlqs/session.js';
import type { RlqsAction } from '../../model/rlqs.js';
import type { Logger } from '../../telemetry/log.js';
import { byLabel, counter, gauge, type Metric } from '../../telemetry/metric.js';
import { RLQS_SERVICE, RLQS_STREAM } from '../../wire/protos.js';
import { decodeReport, encodeActions } from '../../wire/rlqs-codec.js';
import { failureOf, type GrpcService } from './service.js';

/** A proxy that falls this far behind is dropped. It reconnects, and reports all its buckets. */
const MAX_UNSENT_MESSAGES = 10_000;

const shuttingDown = () => new TokenwellError('UNAVAILABLE', 'the server is shutting down');

export function rlqsService(hub: RlqsHub, { clock, log }: { clock: Clock; log: Logger }): GrpcService {
  let draining = false;
  const open = new Set<(error: unknown) => void>();

  function serve(stream: ServerDuplexStream<Buffer, Buffer>): void {
    let session: RlqsSession | undefined;
    let answered = Promise.resolve();
    /** Assignments leave in order, however long each takes to encode. */
    let written = Promise.resolve();
    const close = (proxyLivesOn: boolean) => {
      if (session) hub.close(session, { proxyLivesOn });
      return open.delete(fail);
    };
    const fail = (error: unknown) => close(true) && stream.emit('error', failureOf(error, log));
    const write = async (actions: readonly RlqsAction[]) => {
      const message = await inSlices(clock, encodeActions(actions));
      if (stream.writableLength >= MAX_UNSENT_MESSAGES)
        throw new TokenwellError('QUEUE_FULL', 'the assignments are not being read');
      if (open.has(fail)) stream.write(message);
    };
    const send = (actions: readonly RlqsAction[]) => {
      written = written.then(() => write(actions)).catch((error) => void fail(error));
    };
    open.add(fail);
    try {
      if (draining) throw shuttingDown();
      session = hub.open({ send, fail });
    } catch (error) {
      return void fail(error);
    }
    stream.on('data', (message: Buffer) => {
      // One report at a time, so that a proxy cannot queue more than the store takes.
      stream.pause();
      const answer = async () => {
        await session?.report(inSlices(clock, decodeReport(message)));
        await written;
      };
      answered = answer().then(
        () => void stream.resume(),
        (error) => void fail(error),
      );
    });
    stream.once('end', () => answered.then(() => close(false) && stream.end()));
    stream.once('cancelled', () => close(false));
  }

  return {
    name: RLQS_SERVICE,
    proto: 'envoy/service/rate_limit_quota/v3/rlqs.proto',
    definition: { StreamRateLimitQuotas: RLQS_STREAM },
    handlers: { StreamRateLimitQuotas: serve },
    drain() {
      draining = true;
      for (const fail of open) fail(shuttingDown());
    },
  };
}

export function rlqsMetrics({ streams, load }: RlqsHub): Metric[] {
  return [
    gauge('tokenwell_rlqs_streams', 'Open RLQS streams.', streams),
    gauge('tokenwell_rlqs_buckets', 'Buckets that RLQS streams are subscribed to.', load.buckets),
    counter(
      'tokenwell_rlqs_unanswerable_total',
      'Reports of buckets whose ids are not UTF-8.',
      load.unanswerable,
    ),
    counter(
      'tokenwell_rlqs_caps_reached_total',
      'Streams refused, and reports of buckets left untracked.',
      byLabel('cap', load.capsReached),
    ),
  ];
}
