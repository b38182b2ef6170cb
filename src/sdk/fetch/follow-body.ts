export interface FollowedBody {
  /** For the caller. */
  readonly response: Response;
  /** Gets the same bytes, and fails if the caller cancels. */
  readonly copy: Response;
  /** Resolves when the vendor's body has ended, failed or been cancelled. */
  readonly ended: Promise<void>;
}

/** So that a short body ends even if nobody reads it. */
const READ_AHEAD_BYTES = 64 * 1024;

type Controller = ReadableStreamDefaultController<Uint8Array>;

/** The constructor takes neither the fields that `fetch` sets, nor a status above 599. */
function withBody(original: Response, body: ReadableStream<Uint8Array> | null): Response {
  const { status, statusText, headers, ok, url, redirected, type } = original;
  const response = new Response(body, { status: Math.min(status, 599), statusText, headers });
  const clone = () => withBody(original, Response.prototype.clone.call(response).body);
  const fields = Object.entries({ status, ok, url, redirected, type, clone });
  for (const [name, value] of fields) Object.defineProperty(response, name, { value, configurable: true });
  return response;
}

/**
 * Hands a body to two readers, neither of which waits for the other. Unlike `clone`, it lets the caller's
 * cancel reach the vendor, which then stops generating. Cancel a copy that is not needed.
 */
export function followBody(original: Response): FollowedBody {
  if (!original.body) return { response: original, copy: original.clone(), ended: Promise.resolve() };
  const reader = original.body.getReader();
  const open = new Set<Controller>();
  const endAll = (end: (controller: Controller) => void) => {
    for (const controller of open) end(controller);
    open.clear();
  };
  const ended = reader.closed.catch((error) => endAll((controller) => controller.error(error)));
  const pull = async () => {
    const { done, value } = await reader.read();
    if (done) endAll((controller) => controller.close());
    else for (const controller of open) controller.enqueue(value);
  };
  const branch = (aheadBytes: number, onCancel: (reason: unknown) => Promise<void> | undefined) => {
    let own: Controller;
    const source = {
      start(controller: Controller) {
        own = controller;
        open.add(controller);
      },
      pull,
      cancel(reason: unknown) {
        open.delete(own);
        return onCancel(reason);
      },
    };
    return new ReadableStream<Uint8Array>(source, {
      highWaterMark: aheadBytes,
      size: ({ length }) => length,
    });
  };
  const callers = branch(READ_AHEAD_BYTES, (reason) => {
    endAll((controller) => controller.error(new DOMException('the body was cancelled', 'AbortError')));
    return reader.cancel(reason);
  });
  const copy = branch(0, () => undefined);
  return { response: withBody(original, callers), copy: withBody(original, copy), ended };
}

/** Lets go of a body that nobody has begun to read. */
export function discard({ body }: Response): void {
  body?.cancel().catch(() => {});
}
