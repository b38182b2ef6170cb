import type { ServerWritableStream } from '@grpc/grpc-js';
import { toBytes } from '../../base/bytes.js';
import type { Engine } from '../../engine/engine.js';
import type { News } from '../../model/news.js';
import { NEWS_PROTO, NEWS_SERVICE, newsMethods } from '../../wire/news-messages.js';
import type { GrpcService } from './service.js';
import { Subscribers } from './subscribers.js';
import type { TurnsOptions } from './turns-service.js';

export function newsService(engine: Engine, { onIncident }: Pick<TurnsOptions, 'onIncident'>): GrpcService {
  const listeners = new Subscribers({ onRefused: (watchers) => onIncident('watcher_refused', { watchers }) });
  const { Listen } = newsMethods();
  // Every listener of a domain gets the same batch.
  const encoded = new WeakMap<News, Buffer>();
  const responseSerialize = (news: News) => {
    const bytes = encoded.get(news) ?? Listen.responseSerialize(news);
    encoded.set(news, bytes);
    return bytes;
  };
  const listen = (stream: ServerWritableStream<{ domain: string }, News>) =>
    listeners.serve(stream, (send) => engine.listen(toBytes(stream.request.domain), send));
  return {
    name: NEWS_SERVICE,
    proto: NEWS_PROTO,
    definition: { Listen: { ...Listen, responseSerialize } },
    handlers: { Listen: listen },
    drain: () => listeners.drain(),
  };
}
