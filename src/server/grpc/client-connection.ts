import type { Duplex } from 'node:stream';

/** Time for the peer to read our last words. Closing with its bytes unread would discard them. */
export const LINGER_MS = 1000;

/** A client of the gRPC port, with the fast path or without. */
export interface ClientConnection {
  /** Resolves when the socket has closed, and no charge of its own is under way. */
  readonly done: Promise<unknown>;
  /** Asks the peer to leave, and refuses no call that is on its way. `reason` is sent along. */
  drain(reason: string): void;
  destroy(): void;
}

/** Destroys a socket after a delay, unless it closes first. */
export function destroyAfter(socket: Duplex, delayMs: number): void {
  if (socket.destroyed) return;
  const timer = setTimeout(() => socket.destroy(), delayMs);
  socket.once('close', () => clearTimeout(timer));
}
