import type { RdmaError } from '../base/errors.js';
import { Watcher } from '../base/event-loop.js';
import type { NativeContext } from './addon.js';

export interface Waiter {
  wake(): void;
}

/** A device's completion channel on the event loop. It keeps Node alive while a queue sleeps on it. */
export class CompletionChannel {
  /** The consumer of each completion queue by its id, to be failed on IBV_EVENT_CQ_ERR. */
  readonly consumers = new Map<number, { fail(error: RdmaError): void }>();
  readonly #watcher: Watcher;
  readonly #waiters = new Map<number, Waiter>();
  readonly #listeners = new Map<number, Waiter>();
  #ids = 0;

  constructor(context: NativeContext) {
    const onReadable = (): void => {
      for (let id = context.takeNotification(); id !== undefined; id = context.takeNotification()) {
        (this.#waiters.get(id) ?? this.#listeners.get(id))?.wake();
      }
    };
    this.#watcher = new Watcher(context.channelFd, onReadable);
  }

  nextId(): number {
    return ++this.#ids;
  }

  add(id: number, waiter: Waiter): void {
    if (this.#waiters.set(id, waiter).size === 1) this.#watcher.keepAlive(true);
  }

  /** Like `add`, but it does not keep Node alive. */
  listen(id: number, listener: Waiter): void {
    this.#listeners.set(id, listener);
  }

  remove(id: number): void {
    this.#listeners.delete(id);
    if (this.#waiters.delete(id) && this.#waiters.size === 0) this.#watcher.keepAlive(false);
  }

  close(): void {
    this.#watcher.close();
  }
}
