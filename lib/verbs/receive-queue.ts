import { Fifo } from '../base/fifo.js';
import { List } from '../base/list.js';
import type { NativeQueuePair } from './addon.js';
import type { Operation } from './operation.js';
import type { Registrar } from './registrar.js';
import { addRequest, chainIsFull, MORE_FOLLOWS, postReceives } from './work-requests.js';

export const RECEIVE_ID = 0;

/**
 * Receives in the order of their calls. A message above the limit arrives in parts, so nothing is posted behind a
 * receive that is large enough for one.
 */
export class ReceiveQueue {
  readonly #pair: NativeQueuePair;
  readonly #registrar: Registrar;
  readonly #depth: number;
  readonly #backlog = new List<Operation>();
  readonly #posted = new Fifo<Operation>();
  #messageLimit = 0;
  #barrier: Operation | undefined;

  constructor(pair: NativeQueuePair, registrar: Registrar, depth: number) {
    this.#pair = pair;
    this.#registrar = registrar;
    this.#depth = depth;
  }

  get oldest(): Operation | undefined {
    return this.#posted.peek();
  }

  get length(): number {
    return this.#posted.length + this.#backlog.length;
  }

  operations(maxWaiting?: number): Operation[] {
    return [...this.#posted.toArray(), ...this.#backlog.toArray(maxWaiting)];
  }

  /** Nothing is posted before the peer's limit is known. */
  start(messageLimit: number): void {
    this.#messageLimit = messageLimit;
    this.post();
  }

  add(operation: Operation): void {
    this.#backlog.push(operation);
    if (this.#backlog.length === 1) this.post();
  }

  /** Returns false if the message goes on beyond the buffer. `post` must follow. */
  complete(bytes: number, immediate: number): boolean {
    const operation = this.#posted.peek() as Operation;
    operation.progress += bytes;
    if (immediate === MORE_FOLLOWS) {
      if (operation !== this.#barrier || operation.progress === operation.ref.bytes) return false;
      this.#addChunk(operation);
      postReceives(this.#pair);
    } else {
      this.#posted.shift();
      if (operation === this.#barrier) this.#barrier = undefined;
      operation.finish(this.#registrar);
    }
    return true;
  }

  /** Takes out an operation that was not posted. */
  withdraw(operation: Operation): void {
    this.#backlog.remove(operation);
    this.post();
  }

  takeAll(): Operation[] {
    return [...this.#posted.drain(), ...this.#backlog.drain()];
  }

  post(): void {
    if (this.#messageLimit === 0) return;
    while (this.#backlog.length > 0 && this.#posted.length < this.#depth && this.#barrier === undefined) {
      const operation = this.#backlog.peek() as Operation;
      const state = operation.prepare(this.#registrar, 0, this.#posted.length > 0);
      if (state === 'later') break;
      this.#backlog.shift();
      if (state === 'rejected') continue;
      operation.posted = true;
      this.#posted.push(operation);
      if (operation.ref.bytes > this.#messageLimit) this.#barrier = operation;
      this.#addChunk(operation);
      if (chainIsFull()) postReceives(this.#pair);
    }
    postReceives(this.#pair);
  }

  #addChunk({ ref, progress }: Operation): void {
    const length = Math.min(ref.bytes - progress, this.#messageLimit);
    addRequest(RECEIVE_ID, ref.address + progress, length, ref.key?.lkey ?? 0);
  }
}
