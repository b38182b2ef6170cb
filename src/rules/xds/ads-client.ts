import { Client, credentials, Metadata, type ServiceError, status } from '@grpc/grpc-js';
import type { Clock, Timer } from '../../base/clock.js';
import { messageOf, TokenwellError } from '../../base/errors.js';
import { describeConnectionFailure } from '../../wire/connection-failure.js';
import { CONFIG_TYPE_URL, type DiscoveryResponse, type Resource, STREAM_RESOURCES } from './ads-codec.js';
import type { XdsSettings } from './xds-settings.js';

/** A server may answer a NACK with the same version at once, and the two would spin. */
const REPEATED_NACK_DELAY_MS = 1000;
/** grpc-go drops a client that pings more often than every five minutes. */
const KEEPALIVE_MS = 330_000;

export interface AdsOptions {
  readonly clock: Clock;
  /** Whether the same resources in another order are another state. */
  readonly orderMatters: boolean;
  /** Takes the whole new state, when it has changed. Rejecting refuses it. */
  apply(resources: readonly Resource[]): Promise<void>;
  /** Called once for each version that is refused. */
  onRefused(error: Error): void;
  /** Called when the server cannot be followed, once for each cause in a row. */
  onProblem(problem: string): void;
}

function dial({ address, tls, maxMessageBytes }: XdsSettings): Client {
  const security = tls
    ? credentials.createFromSecureContext(tls.readContext())
    : credentials.createInsecure();
  return new Client(address, security, {
    'grpc.max_receive_message_length': maxMessageBytes,
    'grpc.keepalive_time_ms': KEEPALIVE_MS,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_channelz': 0,
    ...(tls?.serverName && { 'grpc.ssl_target_name_override': tls.serverName }),
  });
}

function sameResources(a: readonly Resource[], b: readonly Resource[]): boolean {
  const same = ({ typeUrl, value }: Resource, other: Resource | undefined) =>
    typeUrl === other?.typeUrl && Buffer.compare(value, other.value) === 0;
  return a.length === b.length && a.every((resource, index) => same(resource, b[index]));
}

/** Follows one management server's rate-limit configs, and reconnects until closed. */
export class AdsClient {
  readonly #settings: XdsSettings;
  readonly #options: AdsOptions;
  #hangUp = () => {};
  #timer: Timer | undefined;
  #closed = false;
  /** Streams that ended since the last response. */
  #failures = 0;
  #lastProblem: string | undefined;
  #lastRefusal: string | undefined;
  /** What is in force, unless a later state was refused. */
  #applied: readonly Resource[] | undefined;
  /** Responses are taken in order, even across streams. */
  #taken: Promise<unknown> = Promise.resolve();

  /** Throws if the settings could never work, such as when a certificate is missing. */
  constructor(settings: XdsSettings, options: AdsOptions) {
    this.#settings = settings;
    this.#options = options;
    try {
      this.#connect();
    } catch (error) {
      throw new TokenwellError('INVALID_CONFIG', this.#describe(error));
    }
  }

  close(): void {
    this.#closed = true;
    this.#timer?.cancel();
    this.#hangUp();
  }

  #connect(): void {
    const { nodeId, nodeMetadata, headers } = this.#settings;
    const metadata = new Metadata();
    for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
    const client = dial(this.#settings);
    const { path, requestSerialize, responseDeserialize } = STREAM_RESOURCES;
    const stream = client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize, metadata);
    const node = { id: nodeId, metadata: { ...nodeMetadata } };
    // Each stream starts with no version: a restarted server may reuse a number for other limits.
    let version = '';
    let open = true;
    this.#hangUp = () => {
      open = false;
      stream.cancel();
      client.close();
    };

    const receive = async (response: DiscoveryResponse) => {
      if (this.#closed || response.typeUrl !== CONFIG_TYPE_URL) return;
      if (open) this.#timer?.cancel();
      const { error, repeated } = await this.#take(response);
      if (!open) return;
      if (error === undefined) version = response.version;
      const answer = () => stream.write({ node, version, nonce: response.nonce, error });
      if (repeated) this.#timer = this.#options.clock.after(REPEATED_NACK_DELAY_MS, answer);
      else answer();
    };
    stream.on('data', (response: DiscoveryResponse) => {
      stream.pause();
      this.#taken = this.#taken.then(() => receive(response)).finally(() => stream.resume());
    });
    // The status follows, and says the same.
    stream.on('error', () => {});
    stream.on('status', ({ code, details }: Pick<ServiceError, 'code' | 'details'>) => {
      this.#hangUp();
      this.#retry(describeConnectionFailure(details) || 'it ended the stream', code === status.UNAVAILABLE);
    });
    stream.write({ node, version, nonce: '' });
  }

  async #take({ version, resources }: DiscoveryResponse): Promise<{ error?: string; repeated?: boolean }> {
    this.#failures = 0;
    this.#lastProblem = undefined;
    try {
      // Envoy Gateway sends its whole snapshot whenever anything in the cluster changes, in no fixed order.
      const state = this.#options.orderMatters
        ? resources
        : resources.toSorted((a, b) => Buffer.compare(a.value, b.value));
      if (!this.#applied || !sameResources(state, this.#applied)) await this.#options.apply(resources);
      this.#applied = state;
      this.#lastRefusal = undefined;
      return {};
    } catch (cause) {
      this.#applied = undefined;
      const error = messageOf(cause);
      const refusal = `xDS version ${JSON.stringify(version)}: ${error}`;
      const repeated = refusal === this.#lastRefusal;
      this.#lastRefusal = refusal;
      if (!repeated) this.#options.onRefused(new TokenwellError('INVALID_CONFIG', refusal, { cause }));
      return { error, repeated };
    }
  }

  #retry(cause: unknown, unreachable: boolean): void {
    if (this.#closed) return;
    const problem = this.#describe(cause);
    if (problem !== this.#lastProblem) this.#options.onProblem(`${problem}; trying again`);
    this.#lastProblem = problem;
    this.#timer?.cancel();
    this.#timer = this.#options.clock.after(
      unreachable ? this.#settings.connectRetryMs : this.#backoffMs(),
      () => {
        try {
          this.#connect();
        } catch (error) {
          this.#retry(error, true);
        }
      },
    );
  }

  #backoffMs(): number {
    const { initialMs, maxMs, factor, jitter } = this.#settings.backoff;
    const longestMs = Math.min(maxMs, initialMs * Math.max(1, factor) ** this.#failures++);
    return jitter ? longestMs * (1 - Math.random() / 2) : longestMs;
  }

  #describe(cause: unknown): string {
    return `cannot get limits from the xDS server at ${this.#settings.address}: ${messageOf(cause)}`;
  }
}
