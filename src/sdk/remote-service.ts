import { type ServiceError, status } from '@grpc/grpc-js';
import { type Bytes, toText } from '../base/bytes.js';
import type { Clock, Timer } from '../base/clock.js';
import type { Call, Verdict } from '../model/call.js';
import type { News } from '../model/news.js';
import type {
  FleetEvent,
  PacedBooking,
  Prefetch,
  Prefetched,
  Service,
  Slots,
  Target,
} from '../model/service.js';
import type { Settlement } from '../model/settlement.js';
import type { SlotAsk } from '../model/slot.js';
import type { WaitersAsk } from '../model/turn.js';
import { adminMethods } from '../wire/admin-messages.js';
import { encodeCall } from '../wire/call-codec.js';
import {
  encodeLeaseHeader,
  GRANT_HEADER,
  GRANT_PARTIAL,
  LEASE_HEADER,
  readAcknowledgement,
} from '../wire/lease-codec.js';
import { newsMethods } from '../wire/news-messages.js';
import { targetToMessage } from '../wire/own-service.js';
import { SHOULD_RATE_LIMIT } from '../wire/protos.js';
import {
  eventFromMessage,
  reserveToMessage,
  settlementToMessage,
  turnsMethods,
} from '../wire/turns-messages.js';
import { decodeVerdict } from '../wire/verdict-decoder.js';
import type { Connection } from './connection.js';

const REWATCH_MS = 100;
/** For a server that lacks a method: it may be upgraded. */
const SLOW_REWATCH_MS = 4000;

/** A server at the other end of a gRPC connection. */
export class RemoteService implements Service {
  readonly #connection: Connection;
  readonly #clock: Clock;

  constructor(connection: Connection, clock: Clock) {
    this.#connection = connection;
    this.#clock = clock;
  }

  async decide(call: Call): Promise<Verdict> {
    return decodeVerdict(await this.#connection.call(SHOULD_RATE_LIMIT, encodeCall(call)));
  }

  async prefetch(request: Prefetch): Promise<Prefetched> {
    const headers = { [GRANT_HEADER]: GRANT_PARTIAL, [LEASE_HEADER]: encodeLeaseHeader(request) };
    const reply = await this.#connection.call(SHOULD_RATE_LIMIT, encodeCall(request.call), { headers });
    return readAcknowledgement(decodeVerdict(reply));
  }

  book(target: Target, ask: WaitersAsk): Promise<PacedBooking> {
    return this.#connection.call(turnsMethods().Reserve, reserveToMessage(target, ask));
  }

  async pause(target: Target, durationMs: number): Promise<FleetEvent[]> {
    const { events } = await this.#connection.call(turnsMethods().Pause, {
      ...targetToMessage(target),
      durationMs,
    });
    return events.map(eventFromMessage);
  }

  async reset(target: Target): Promise<void> {
    await this.#connection.call(adminMethods().Reset, targetToMessage(target));
  }

  async resume(target: Target): Promise<string[]> {
    return (await this.#connection.call(turnsMethods().Resume, targetToMessage(target))).counters;
  }

  async settle(target: Target, settlement: Settlement): Promise<void> {
    await this.#connection.call(turnsMethods().Settle, settlementToMessage(target, settlement));
  }

  holdSlots(target: Target, ask: SlotAsk): Promise<Slots> {
    return this.#connection.call(turnsMethods().HoldSlots, { ...targetToMessage(target), ...ask });
  }

  /** The stream is opened again whenever it ends, ever more slowly while it brings nothing. */
  listen(domain: Bytes, listener: (news: News) => void): () => void {
    const call = { method: newsMethods().Listen, request: { domain: toText(domain) } };
    let delayMs = REWATCH_MS;
    let stopped = false;
    let close = () => {};
    const onEnd = () => {
      if (!stopped) close = this.#clock.inBackground(delayMs, open).cancel;
      delayMs = Math.min(2 * delayMs, SLOW_REWATCH_MS);
    };
    const onMessage = (news: News) => {
      delayMs = REWATCH_MS;
      listener(news);
    };
    const open = () => {
      try {
        close = this.#connection.streamInBackground(call, { onMessage, onEnd });
      } catch {
        onEnd();
      }
    };
    open();
    return () => {
      stopped = true;
      close();
    };
  }

  /** One watcher at a time. The stream is opened again whenever it ends. */
  watch(listener: (event: FleetEvent) => void): () => void {
    let stopped = false;
    let pending: Timer | undefined;
    const open = () => {
      const stream = this.#connection.stream(turnsMethods().Watch, {});
      pending = stream;
      stream.on('data', (message) => listener(eventFromMessage(message)));
      stream.on('error', () => {});
      stream.on('status', ({ code }: Pick<ServiceError, 'code'>) => {
        const delayMs = code === status.UNIMPLEMENTED ? SLOW_REWATCH_MS : REWATCH_MS;
        if (!stopped) pending = this.#clock.inBackground(delayMs, open);
      });
      this.#connection.onSwitch = () => stream.cancel();
    };
    open();
    return () => {
      stopped = true;
      pending?.cancel();
    };
  }
}
