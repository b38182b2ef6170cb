import type { FrameWriter } from './frame-writer.js';
import { ConnectionError, ENHANCE_YOUR_CALM } from './frames.js';
import type { Caps } from './limits.js';

/** Several times what Envoy has in flight. */
const MAX_REMEMBERED = 4096;

/** The streams of one connection that were reset, and the cap on those that came to nothing. */
export class Resets {
  readonly #writer: FrameWriter;
  readonly #caps: Caps;
  readonly #sent = new Set<number>();
  #wasted = 0;

  constructor(writer: FrameWriter, caps: Caps) {
    this.#writer = writer;
    this.#caps = caps;
  }

  send(id: number, code: number): void {
    this.#writer.reset(id, code);
    this.#sent.add(id);
    if (this.#sent.size < 2 * MAX_REMEMBERED) return;
    for (const oldest of this.#sent) if (this.#sent.size > MAX_REMEMBERED) this.#sent.delete(oldest);
  }

  /** Frames that were already on their way to such a stream are no fault of the peer. */
  wasSent(id: number): boolean {
    return this.#sent.has(id);
  }

  /** A stream ended without making a call. Throws once there are too many. */
  countWasted(): void {
    if (++this.#wasted <= this.#caps.limits.resets) return;
    this.#caps.reached.resets++;
    throw new ConnectionError(ENHANCE_YOUR_CALM, 'too many streams were reset');
  }

  countCall(): void {
    if (this.#wasted > 0) this.#wasted--;
  }
}
