import { type RdmaError, toRdmaError } from '../base/errors.js';
import { Source, wake } from '../base/progress.js';
import { type NativeCompletionQueue, verbs } from './addon.js';
import type { CompletionChannel, Waiter } from './completion-channel.js';
import type { DeviceContext } from './device-context.js';
import { spinMsOf } from './drivers.js';

/** native/verbs/completion_queue.cc writes rows of this many words. */
const ROW = 5;
/** What an entry takes in most drivers, for the message when the memlock limit refuses a queue. */
const ENTRY_BYTES = 64;

export interface CompletionConsumer {
  /** Whether any operation waits. */
  readonly busy: boolean;
  complete(id: number, status: number, bytes: number, immediate: number, queuePair: number): void;
  /** Called after each batch of completions, so that what they have made room for goes in one chain. */
  post?(): void;
  fail(error: RdmaError): void;
}

/** Hands completions to a consumer: it spins briefly, then sleeps on the completion channel. */
export class CompletionQueue extends Source {
  readonly native: NativeCompletionQueue;
  readonly #batch: Uint32Array;
  readonly #channel: CompletionChannel;
  readonly #consumer: CompletionConsumer;
  readonly #id: number;
  readonly #listener: Waiter | undefined;
  #asleep = false;
  #closed = false;

  /** With a `listener`, its owner calls `poll` and `sleep`. A completion then wakes that, and Node may exit meanwhile. */
  constructor(context: DeviceContext, depth: number, consumer: CompletionConsumer, listener?: Waiter) {
    super();
    this.maxSpinMs = spinMsOf(context.local.driver);
    this.#listener = listener;
    this.#channel = context.channel;
    this.#consumer = consumer;
    this.#id = context.channel.nextId();
    this.native = context.registrations.pin(
      'a completion queue',
      depth * ENTRY_BYTES,
      () => new (verbs().CompletionQueue)(context.native, depth, this.#id),
    );
    this.#batch = this.native.batch;
    this.#channel.consumers.set(this.#id, consumer);
    if (listener !== undefined) this.#channel.listen(this.#id, listener);
  }

  get busy(): boolean {
    return !this.#closed && this.#consumer.busy;
  }

  /** Called when an operation begins to wait. */
  wake(): void {
    this.#leaveChannel();
    wake(this);
  }

  poll(): boolean {
    if (this.#closed) return false;
    try {
      const batch = this.#batch;
      const end = this.native.poll() * ROW;
      if (end === 0) return false;
      this.#leaveChannel();
      for (let at = 0; at < end && !this.#closed; at += ROW) {
        this.#consumer.complete(batch[at], batch[at + 1], batch[at + 2], batch[at + 3], batch[at + 4]);
      }
      this.#consumer.post?.();
    } catch (thrown) {
      this.#consumer.fail(toRdmaError(thrown));
    }
    return true;
  }

  /** Handles all that has arrived, outside the progress loop. */
  drain(): void {
    while (this.poll());
    if (this.busy) this.wake();
  }

  sleep(): void {
    try {
      this.native.arm();
      if (this.#listener !== undefined) return;
      this.#asleep = true;
      this.#channel.add(this.#id, this);
    } catch (thrown) {
      this.#consumer.fail(toRdmaError(thrown));
    }
  }

  close(): void {
    this.#closed = true;
    this.#channel.consumers.delete(this.#id);
    if (this.#listener === undefined) this.#leaveChannel();
    else this.#channel.remove(this.#id);
    this.native.close();
  }

  #leaveChannel(): void {
    if (!this.#asleep) return;
    this.#asleep = false;
    this.#channel.remove(this.#id);
  }
}
