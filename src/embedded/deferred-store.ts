import { systemClock } from '../base/clock.js';
import { closedError } from '../base/errors.js';
import { Listeners } from '../base/listeners.js';
import type { Store, StoreEvent } from '../model/store.js';

/** What must answer without an open store. Every other method is an operation, and gives a promise. */
type Immediate = Pick<Store, 'subscribe' | 'status' | 'close'>;
type Operation = (...args: unknown[]) => Promise<unknown>;

/** A Redis store that is opened by its first operation, so that a build which only imports a limiter connects to nothing. */
export function deferredStore(open: () => Promise<Store>): Store {
  const listeners = new Listeners<StoreEvent>();
  let opening: Promise<Store> | undefined;
  let opened: Store | undefined;
  let closed = false;

  async function openOnce(): Promise<Store> {
    // Its connections do not keep the process alive, and the calls that wait for it have no timer yet.
    const alive = systemClock.after(Number.POSITIVE_INFINITY, () => {});
    opened = await open().finally(() => alive.cancel());
    opened.subscribe((event) => listeners.emit(event));
    return opened;
  }

  const operationNamed =
    (name: string | symbol): Operation =>
    (...args) => {
      const callOn = (store: Store) => (Reflect.get(store, name) as Operation).apply(store, args);
      if (closed) return Promise.reject(closedError());
      if (opened) return callOn(opened);
      opening ??= openOnce();
      return opening.then(callOn);
    };

  const immediate: Immediate = {
    subscribe: (listener) => listeners.add(listener),
    status: () => opened?.status() ?? { kind: 'redis', healthy: false, counts: {} },
    async close() {
      closed = true;
      await (await opening?.catch(() => undefined))?.close();
    },
  };
  const methods: Record<string | symbol, unknown> = { ...immediate };
  const get = (_: unknown, name: string | symbol) => {
    methods[name] ??= operationNamed(name);
    return methods[name];
  };
  return new Proxy(methods, { get }) as object as Store;
}
