import { randomUUID } from 'node:crypto';
import {
  type Context,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
} from '@opentelemetry/api';
import { setGlobalErrorHandler, W3CTraceContextPropagator } from '@opentelemetry/core';
import { B3Propagator } from '@opentelemetry/propagator-b3';
import { resourceFromAttributes } from '@opentelemetry/resources';
import {
  BasicTracerProvider,
  BatchSpanProcessor,
  ParentBasedSampler,
  type SpanExporter,
  TraceIdRatioBasedSampler,
} from '@opentelemetry/sdk-trace-base';
import { toText } from '../base/bytes.js';
import { messageOf, TokenwellError } from '../base/errors.js';
import { decodeCall } from '../wire/call-codec.js';
import { RLS_SERVICE } from '../wire/protos.js';
import { decodeVerdict } from '../wire/verdict-decoder.js';
import type { Logger } from './log.js';
import { clip } from './rule-names.js';
import type { TracingSettings } from './settings.js';

const CLOSE_WAIT_MS = 2000;
const MAX_DESCRIBED = 16;
const RPC = { 'rpc.system': 'grpc', 'rpc.service': RLS_SERVICE, 'rpc.method': 'ShouldRateLimit' };

type HeaderLookup = (name: string) => string | undefined;
const HEADERS: TextMapGetter<HeaderLookup> = { get: (header, name) => header(name), keys: () => [] };

const W3C = new W3CTraceContextPropagator();
const B3 = new B3Propagator();

/** The last that is valid wins, as in envoyproxy/ratelimit: `traceparent`, the `x-b3-` headers, `b3`. */
function parentOf(header: HeaderLookup): Context {
  // The library looks at nothing else once there is a `b3`, even one that names no trace.
  const withoutB3: HeaderLookup = (name) => (name === 'b3' ? undefined : header(name));
  const parent = B3.extract(W3C.extract(ROOT_CONTEXT, header, HEADERS), withoutB3, HEADERS);
  return header('b3') === undefined ? parent : B3.extract(parent, header, HEADERS);
}

export interface Tracing {
  /** Runs one ShouldRateLimit call in a span, under the caller's own if its headers name one. */
  trace(message: Buffer, header: HeaderLookup, answer: () => Promise<Buffer>): Promise<Buffer>;
  close(): Promise<void>;
}

/** A span gets the descriptors' keys and never their values. */
function describe(span: Span, request: Buffer, response: Buffer): void {
  const { domain, descriptors } = decodeCall(request);
  const keys = descriptors
    .slice(0, MAX_DESCRIBED)
    .map(({ entries }) => toText(clip(entries.map(({ key }) => clip(key)).join())));
  span.setAttributes({
    'ratelimit.domain': toText(clip(domain)),
    'ratelimit.descriptor_keys': keys,
    'ratelimit.code': decodeVerdict(response).over ? 'OVER_LIMIT' : 'OK',
  });
}

/** The exporters read the other `OTEL_EXPORTER_OTLP_*` variables themselves. */
async function createExporter({ protocol, secureContext }: TracingSettings): Promise<SpanExporter> {
  if (protocol === 'http') {
    const { OTLPTraceExporter } = await import('@opentelemetry/exporter-trace-otlp-proto');
    return new OTLPTraceExporter(secureContext && { httpAgentOptions: { keepAlive: true, secureContext } });
  }
  const { OTLPTraceExporter } = await import('@opentelemetry/exporter-trace-otlp-grpc');
  const { credentials } = await import('@grpc/grpc-js');
  return new OTLPTraceExporter(
    secureContext && { credentials: credentials.createFromSecureContext(secureContext) },
  );
}

export async function startTracing(settings: TracingSettings, log: Logger): Promise<Tracing> {
  const report = (error: unknown) => log.warn(`traces were not exported: ${messageOf(error)}`);
  setGlobalErrorHandler(report);
  const provider = new BasicTracerProvider({
    resource: resourceFromAttributes({
      'service.name': settings.serviceName,
      'service.namespace': settings.serviceNamespace,
      'service.instance.id': settings.serviceInstanceId ?? randomUUID(),
    }),
    sampler: new ParentBasedSampler({ root: new TraceIdRatioBasedSampler(settings.samplingRate) }),
    spanProcessors: [new BatchSpanProcessor(await createExporter(settings))],
  });
  const tracer = provider.getTracer('tokenwell');

  return {
    async trace(message, header, answer) {
      const parent = parentOf(header);
      const span = tracer.startSpan(
        `${RLS_SERVICE}/ShouldRateLimit`,
        { kind: SpanKind.SERVER, attributes: RPC },
        parent,
      );
      try {
        const response = await answer();
        if (span.isRecording()) describe(span, message, response);
        return response;
      } catch (error) {
        // The code alone: a message may quote what the caller sent.
        span.setStatus({
          code: SpanStatusCode.ERROR,
          message: error instanceof TokenwellError ? error.code : 'INTERNAL',
        });
        throw error;
      } finally {
        span.end();
      }
    },
    // A collector that is away must not hold up the exit.
    close: () =>
      new Promise((resolve) => {
        setTimeout(resolve, CLOSE_WAIT_MS).unref();
        provider.shutdown().catch(report).finally(resolve);
      }),
  };
}
