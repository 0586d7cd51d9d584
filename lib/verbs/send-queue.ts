// The send queue of a user's queue pair.
//
// Doorbells. An operation is posted within its call, unless it is small and the NIC has several requests already. Those
// are gathered into a chain, which is posted when it is full, with a large operation, or after the caller's code has run.
//
// Completions. Requests complete in order, so one completion stands for all before it. A chain's last request is always
// signalled, and so is each one before a request that may take long, since its promise must not wait for that.
import { Fifo } from '../base/fifo.js';
import { List } from '../base/list.js';
import { KiB } from '../base/size.js';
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
  SIGNAL_EVERY,
  SIGNALLED,
  setOperands,
  setOperation,
  signalLastRequest,
} from './work-requests.js';

/** The id of a request is this plus its slot. Receives have a smaller one. */
const FIRST_SEND_ID = 1;
/** Above this, the bytes cost more than a doorbell and a completion do. */
const MAX_SMALL = 4 * KiB;
/** With fewer requests under way, none is gathered. So a few writes and the send that announces them leave at once. */
const MIN_UNDER_WAY = 4;
const MAX_GATHERED = 16;

/** Writes, reads, atomics and sends in the order of their calls: cut to the message limit, and held back beyond the depth. */
export class SendQueue {
  readonly #pair: NativeQueuePair;
  readonly #registrar: Registrar;
  readonly #depth: number;
  /** At most half the depth, so that the NIC has work left when a completion makes room. */
  readonly #signalEvery: number;
  /** Operations that are gathered, or wait for room. The first may be partly posted. */
  readonly #backlog = new List<Operation>();
  readonly #inFlight = new Fifo<Operation>();
  #inlineBytes: number;
  #messageLimit = 0;
  #posted = 0;
  #completed = 0;
  #gathered = 0;
  #unsignalled = 0;

  constructor(pair: NativeQueuePair, registrar: Registrar, depth: number, inlineBytes: number) {
    this.#pair = pair;
    this.#registrar = registrar;
    this.#depth = depth;
    this.#signalEvery = Math.min(SIGNAL_EVERY, Math.ceil(depth / 2));
    this.#inlineBytes = inlineBytes;
  }

  get busy(): boolean {
    return this.#inFlight.length > 0 || this.#backlog.length > 0;
  }

  /** Whether operations wait for a call of `post`. */
  get isGathering(): boolean {
    return this.#gathered > 0;
  }

  /** The first operation that has not completed. */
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
    // Earlier ones wait for room, which only a completion makes.
    if (this.#backlog.length > this.#gathered + 1) return;
    const gathers = this.#posted - this.#completed >= MIN_UNDER_WAY && operation.ref.bytes <= MAX_SMALL;
    if (!gathers || ++this.#gathered === MAX_GATHERED) this.post();
  }

  /** Finishes the operations that end with this request or an earlier one. `post` must follow. */
  complete(id: number): void {
    this.#advance(this.#requestsBefore(id) + 1);
  }

  completeBefore(id: number): void {
    this.#advance(this.#requestsBefore(id));
  }

  /** Takes out an operation that was not posted. */
  withdraw(operation: Operation): void {
    this.#backlog.remove(operation);
    this.post();
  }

  takeAll(): Operation[] {
    this.#gathered = 0;
    return [...this.#inFlight.drain(), ...this.#backlog.drain()];
  }

  post(): void {
    this.#gathered = 0;
    while (this.#backlog.length > 0 && this.#posted - this.#completed < this.#depth) {
      const operation = this.#backlog.peek() as Operation;
      const state = operation.prepare(this.#registrar, this.#inlineBytes, this.#posted > this.#completed);
      if (state === 'later') break;
      if (state === 'rejected' || this.#addChunk(operation)) this.#backlog.shift();
      if (chainIsFull()) this.#postChain();
    }
    this.#postChain();
  }

  #postChain(): void {
    this.#signalLast();
    postSends(this.#pair);
  }

  #signalLast(): void {
    if (this.#unsignalled > 0) signalLastRequest();
    this.#unsignalled = 0;
  }

  #requestsBefore(id: number): number {
    return (id - FIRST_SEND_ID - (this.#completed % this.#depth) + this.#depth) % this.#depth;
  }

  #advance(requests: number): void {
    this.#completed += requests;
    while (this.#inFlight.length > 0 && (this.#inFlight.peek() as Operation).lastRequest <= this.#completed) {
      this.#inFlight.shift()?.finish(this.#registrar);
    }
  }

  /** Returns whether the chunk was the operation's last. */
  #addChunk(operation: Operation): boolean {
    const { ref, progress, atomic } = operation;
    const length = atomic !== undefined ? ref.bytes : Math.min(ref.bytes - progress, this.#messageLimit);
    const last = progress + length === ref.bytes;
    const opcode = operation.opcode === SEND && !last ? SEND_WITH_IMMEDIATE : operation.opcode;
    const small = ref.bytes <= MAX_SMALL;
    // A send waits for the peer's receive, and the peer may be waiting for what we do once an earlier promise settles.
    if (!small || operation.opcode === SEND) this.#signalLast();
    // One that is given up resolves if it has finished, which only a completion of its own can tell.
    const silent = small && operation.stopWatching === undefined && ++this.#unsignalled < this.#signalEvery;
    if (!silent) this.#unsignalled = 0;
    const inline = length > 0 && ref.goesInline(this.#inlineBytes);
    const id = FIRST_SEND_ID + (this.#posted % this.#depth);
    addRequest(id, (inline ? ref.pointer : ref.address) + progress, length, ref.key?.lkey ?? 0);
    const flags = (inline ? INLINE : 0) | (silent ? 0 : SIGNALLED);
    setOperation(opcode, flags, operation.remoteAddress + progress, operation.rkey, MORE_FOLLOWS);
    if (atomic !== undefined) setOperands(atomic.compareOrAdd, atomic.swap);
    operation.posted = true;
    operation.progress += length;
    operation.lastRequest = ++this.#posted;
    if (last) this.#inFlight.push(operation);
    return last;
  }
}
