// The way out of one connection: its send queue, and the pending queue in which control frames and RDMA operations wait
// for a slot in that. They overtake messages, which wait in the core's endpoint and keep their order.
import { Fifo } from '../../../base/fifo.js';
import type { NativeQueuePair } from '../../../verbs/addon.js';
import { MAX_INLINE } from '../../../verbs/inline-size.js';
import type { MrRef } from '../../../verbs/registrar.js';
import {
  addRequest,
  INLINE,
  isAtomicOpcode,
  MAX_CHAIN,
  postSends,
  SEND,
  SIGNAL_EVERY,
  SIGNALLED,
  setOperands,
  setOperation,
  signalLastRequest,
} from '../../../verbs/work-requests.js';
import { carve, type Vbuf } from './buffers.js';
import type { Body } from './frames.js';

/** The requests of all connections together. Each has a place in the completion queue, since any may fail. */
export const MAX_REQUESTS = 1024;
/** The id of a request is this plus its slot. Receives have smaller ones. */
export const FIRST_SEND_ID = 2 ** 24;
/** These slots are kept for frames, so that a small send need not wait for the end of a long read. */
const FRAME_SLOTS = 16;

/** What the send queues of a transport share. */
export class SendResources {
  requests = 0;
  /** An inline frame is copied by the post, so these serve every chain. */
  readonly scratch: Vbuf[] = carve(new ArrayBuffer(MAX_CHAIN * MAX_INLINE), MAX_INLINE);

  /** `depth` is that of each send queue. */
  constructor(
    readonly buffers: Vbuf[],
    readonly depth: number,
  ) {}
}

/** What a work request does to the peer's memory. Only an atomic has use for the operands. */
export interface RdmaAction {
  readonly opcode: number;
  readonly operand: bigint;
  readonly desired: bigint;
}

/** An operation of any length on the peer's memory, which takes one work request or several. */
export interface Rdma {
  readonly action: RdmaAction;
  /** Of our own buffer. */
  readonly ref: MrRef;
  address: number;
  remoteAddress: number;
  /** What is not posted yet. The addresses move on with it. */
  remaining: number;
  /** Its work requests that have not completed. */
  outstanding: number;
  readonly lkey: number;
  readonly rkey: number;
  onDone(): void;
}

export interface ControlFrame extends Body {
  /** Called once the NIC has the frame, which then goes even if this process computes. */
  readonly onPosted?: () => void;
}

/** Builds chains and counts slots. No other code may run between adding a request and `post`. */
export class SendQueue {
  readonly pair: NativeQueuePair;
  readonly #shared: SendResources;
  readonly #inlineBytes: number;
  readonly #depth: number;
  /** By slot: what its completion lets go of. */
  readonly #buffers: (Vbuf | undefined)[];
  readonly #rdmas: (Rdma | undefined)[];
  #oldest = 0;
  #inFlight = 0;
  #unsignalled = 0;
  #chained = 0;
  /** Whether a frame in the chain holds a send buffer, and no request from there on is signalled. */
  #owesSignal = false;

  constructor(pair: NativeQueuePair, inlineBytes: number, shared: SendResources) {
    this.pair = pair;
    this.#inlineBytes = inlineBytes;
    this.#shared = shared;
    this.#depth = shared.depth;
    this.#buffers = new Array(shared.depth).fill(undefined);
    this.#rdmas = new Array(shared.depth).fill(undefined);
  }

  /** A full chain has a signalled request, so what waits behind it goes on at a completion too. */
  get hasSlot(): boolean {
    return this.#inFlight < this.#depth && this.#chained < MAX_CHAIN && this.#shared.requests < MAX_REQUESTS;
  }

  get hasRdmaSlot(): boolean {
    return this.#inFlight < this.#depth - FRAME_SLOTS && this.hasSlot;
  }

  /** Where to write the next frame, if there is room for it. Nothing is taken until `addFrame`. */
  bufferFor(bytes: number): Vbuf | undefined {
    if (!this.hasSlot) return undefined;
    const { scratch, buffers } = this.#shared;
    if (bytes <= this.#inlineBytes) return scratch[this.#chained];
    return buffers.length > 0 ? buffers[buffers.length - 1] : undefined;
  }

  addFrame(buffer: Vbuf, bytes: number): void {
    const inline = bytes <= this.#inlineBytes;
    const slot = this.#takeSlot();
    if (!inline) this.#buffers[slot] = this.#shared.buffers.pop();
    addRequest(FIRST_SEND_ID + slot, buffer.address, bytes, buffer.lkey);
    // Only a later completion frees an unsignalled request, and none may come. So `post` signals the end of a chain
    // that holds a send buffer, and the shared requests are not left to run out either.
    const silent = ++this.#unsignalled < SIGNAL_EVERY && this.#shared.requests < MAX_REQUESTS / 2;
    if (!silent) this.#unsignalled = 0;
    this.#owesSignal = silent && (this.#owesSignal || !inline);
    setOperation(SEND, (inline ? INLINE : 0) | (silent ? 0 : SIGNALLED), 0, 0, 0);
  }

  /** Adds the next work request of an operation. */
  addRdma(rdma: Rdma, maxBytes: number): void {
    const bytes = Math.min(rdma.remaining, maxBytes);
    const slot = this.#takeSlot();
    const { action, ref } = rdma;
    const inline = bytes === ref.bytes && ref.goesInline(this.#inlineBytes);
    // Send buffers must not wait for the end of a long read.
    this.#signalIfOwed();
    addRequest(FIRST_SEND_ID + slot, inline ? ref.pointer : rdma.address, bytes, rdma.lkey);
    setOperation(action.opcode, inline ? SIGNALLED | INLINE : SIGNALLED, rdma.remoteAddress, rdma.rkey, 0);
    if (isAtomicOpcode(action.opcode)) setOperands(action.operand, action.desired);
    this.#unsignalled = 0;
    rdma.address += bytes;
    rdma.remoteAddress += bytes;
    rdma.remaining -= bytes;
    rdma.outstanding++;
    this.#rdmas[slot] = rdma;
  }

  post(): void {
    this.#signalIfOwed();
    this.#chained = 0;
    postSends(this.pair);
  }

  /** Frees the slots up to that of a completion, and returns the RDMA operation that it is part of, if any. */
  complete(id: number): Rdma | undefined {
    const slot = id - FIRST_SEND_ID;
    const rdma = this.#rdmas[slot];
    if (rdma !== undefined) rdma.outstanding--;
    this.#free(((slot - this.#oldest + this.#depth) % this.#depth) + 1);
    return rdma;
  }

  /** When it returns, the NIC touches no memory for this connection. */
  close(): void {
    this.pair.close();
    this.#free(this.#inFlight);
  }

  #signalIfOwed(): void {
    if (!this.#owesSignal) return;
    signalLastRequest();
    this.#owesSignal = false;
    this.#unsignalled = 0;
  }

  #takeSlot(): number {
    this.#shared.requests++;
    this.#chained++;
    return (this.#oldest + this.#inFlight++) % this.#depth;
  }

  #free(count: number): void {
    for (let i = 0; i < count; i++) {
      const buffer = this.#buffers[this.#oldest];
      if (buffer !== undefined) this.#shared.buffers.push(buffer);
      this.#buffers[this.#oldest] = undefined;
      this.#rdmas[this.#oldest] = undefined;
      this.#oldest = (this.#oldest + 1) % this.#depth;
    }
    this.#inFlight -= count;
    this.#shared.requests -= count;
  }
}

/** All but messages that waits to go to one peer. Its connection empties it. */
export class PendingQueue {
  readonly controls = new Fifo<ControlFrame>();
  readonly rdmas = new Fifo<Rdma>();
  readonly #onAdded: () => void;

  /** `onAdded` may post at once, and so may fail the peer before it returns. */
  constructor(onAdded: () => void) {
    this.#onAdded = onAdded;
  }

  get isEmpty(): boolean {
    return this.controls.length === 0 && this.rdmas.length === 0;
  }

  addControl(frame: ControlFrame): void {
    this.controls.push(frame);
    this.#onAdded();
  }

  addRdma(rdma: Rdma): void {
    this.rdmas.push(rdma);
    this.#onAdded();
  }

  clear(): void {
    this.controls.drain();
    this.rdmas.drain();
  }
}
