import type { RdmaError } from '../base/errors.js';
import { Watcher } from '../base/event-loop.js';
import type { NativeContext } from './addon.js';

export interface Sleeper {
  wake(): void;
}

/** A device's completion channel on the event loop. It keeps Node alive while a queue sleeps on it. */
export class CompletionChannel {
  /** Who is to hear that a queue has broken, by the id of the queue. */
  readonly consumers = new Map<number, { fail(error: RdmaError): void }>();
  readonly #watcher: Watcher;
  readonly #sleepers = new Map<number, Sleeper>();
  readonly #listeners = new Map<number, Sleeper>();
  #ids = 0;

  constructor(context: NativeContext) {
    const onReadable = (): void => {
      for (let id = context.takeNotification(); id !== undefined; id = context.takeNotification()) {
        (this.#sleepers.get(id) ?? this.#listeners.get(id))?.wake();
      }
    };
    this.#watcher = new Watcher(context.channelFd, onReadable);
  }

  nextId(): number {
    return ++this.#ids;
  }

  add(id: number, sleeper: Sleeper): void {
    if (this.#sleepers.set(id, sleeper).size === 1) this.#watcher.keepAlive(true);
  }

  /** Like `add`, but it does not keep Node alive. */
  listen(id: number, listener: Sleeper): void {
    this.#listeners.set(id, listener);
  }

  remove(id: number): void {
    this.#listeners.delete(id);
    if (this.#sleepers.delete(id) && this.#sleepers.size === 0) this.#watcher.keepAlive(false);
  }

  close(): void {
    this.#watcher.close();
  }
}
