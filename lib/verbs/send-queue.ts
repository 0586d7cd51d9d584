import { Fifo } from '../base/fifo.js';
import { List } from '../base/list.js';
import type { NativeQueuePair } from './addon.js';
import type { Operation } from './operation.js';
import type { Registrar } from './registrar.js';
import {
  addRequest,
  chainIsFull,
  INLINE,
  MORE_FOLLOWS,
  postSends,
  SEND,
  SEND_WITH_IMMEDIATE,
  SIGNALLED,
  setOperands,
  setOperation,
} from './work-requests.js';

/** Every request is signalled and they complete in order, so an id only tells the two queues apart. */
export const SEND_ID = 1;

/** Writes, reads, atomics and sends in the order of their calls: cut to the message limit, and held back beyond the depth. */
export class SendQueue {
  readonly #pair: NativeQueuePair;
  readonly #registrar: Registrar;
  readonly #depth: number;
  /** Operations that wait for room. The first may be partly posted. */
  readonly #backlog = new List<Operation>();
  readonly #inFlight = new Fifo<Operation>();
  #inlineBytes: number;
  #messageLimit = 0;
  #posted = 0;
  #completed = 0;

  constructor(pair: NativeQueuePair, registrar: Registrar, depth: number, inlineBytes: number) {
    this.#pair = pair;
    this.#registrar = registrar;
    this.#depth = depth;
    this.#inlineBytes = inlineBytes;
  }

  get busy(): boolean {
    return this.#inFlight.length > 0 || this.#backlog.length > 0;
  }

  /** The operation that the next completion belongs to. */
  get oldest(): Operation | undefined {
    return this.#inFlight.peek() ?? this.#backlog.peek();
  }

  get length(): number {
    return this.#inFlight.length + this.#backlog.length;
  }

  operations(maxWaiting?: number): Operation[] {
    return [...this.#inFlight.toArray(), ...this.#backlog.toArray(maxWaiting)];
  }

  start(messageLimit: number): void {
    this.#messageLimit = messageLimit;
    // Nothing holds an inline buffer's memory, so it must never wait between two parts.
    this.#inlineBytes = Math.min(this.#inlineBytes, messageLimit);
  }

  add(operation: Operation): void {
    this.#backlog.push(operation);
    if (this.#backlog.length === 1) this.#post();
  }

  complete(): void {
    if (++this.#completed === this.#inFlight.peek()?.lastRequest) this.#inFlight.shift()?.finish(this.#registrar);
    if (this.#backlog.length > 0) this.#post();
  }

  /** Takes out an operation that was not posted. */
  withdraw(operation: Operation): void {
    this.#backlog.remove(operation);
    this.#post();
  }

  takeAll(): Operation[] {
    return [...this.#inFlight.drain(), ...this.#backlog.drain()];
  }

  #post(): void {
    while (this.#backlog.length > 0 && this.#posted - this.#completed < this.#depth) {
      const operation = this.#backlog.peek() as Operation;
      const state = operation.prepare(this.#registrar, this.#inlineBytes, this.#posted > this.#completed);
      if (state === 'later') break;
      if (state === 'rejected' || this.#addChunk(operation)) this.#backlog.shift();
      if (chainIsFull()) postSends(this.#pair);
    }
    postSends(this.#pair);
  }

  /** Returns whether the chunk was the operation's last. */
  #addChunk(operation: Operation): boolean {
    const { ref, progress, atomic } = operation;
    const length = atomic !== undefined ? ref.bytes : Math.min(ref.bytes - progress, this.#messageLimit);
    const last = progress + length === ref.bytes;
    const opcode = operation.opcode === SEND && !last ? SEND_WITH_IMMEDIATE : operation.opcode;
    const flags = ref.key === undefined && length > 0 ? SIGNALLED | INLINE : SIGNALLED;
    addRequest(SEND_ID, ref.address + progress, length, ref.key?.lkey ?? 0);
    setOperation(opcode, flags, operation.remoteAddress + progress, operation.rkey, MORE_FOLLOWS);
    if (atomic !== undefined) setOperands(atomic.compareOrAdd, atomic.swap);
    operation.posted = true;
    operation.progress += length;
    operation.lastRequest = ++this.#posted;
    if (last) this.#inFlight.push(operation);
    return last;
  }
}
