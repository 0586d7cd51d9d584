// The send queue of one connection.
import type { NativeQueuePair } from '../../verbs/addon.js';
import { MAX_INLINE } from '../../verbs/inline-size.js';
import {
  addRequest,
  INLINE,
  MAX_CHAIN,
  postSends,
  RDMA_READ,
  SEND,
  SIGNALLED,
  setOperands,
  setOperation,
} from '../../verbs/work-requests.js';
import { carve, type Vbuf } from './vbufs.js';

/** No more than one chain, so that a chain never has to be cut. */
export const SEND_DEPTH = MAX_CHAIN;
/** The requests of all connections together. Each has a place in the completion queue, since any may fail. */
export const MAX_REQUESTS = 1024;
/** The id of a request is this plus its slot. Receives have smaller ones. */
export const FIRST_SEND_ID = 2 ** 24;
const SIGNAL_EVERY = 16;

/** What the send queues of a link share. */
export class SendStock {
  requests = 0;
  /** An inline frame is copied by the post, so these serve every chain. */
  readonly scratch: Vbuf[] = carve(SEND_DEPTH, MAX_INLINE);

  constructor(readonly buffers: Vbuf[]) {}
}

/** What a request does to the peer's memory. Only an atomic has use for the operands. */
export interface Action {
  readonly opcode: number;
  readonly operand: bigint;
  readonly desired: bigint;
}

/** An operation of any length on the peer's memory: its `action`, or else a read. */
export interface Rdma {
  readonly action?: Action;
  address: number;
  remoteAddress: number;
  /** What is not posted yet. The addresses move on with it. */
  remaining: number;
  readonly lkey: number;
  readonly rkey: number;
  finish(): void;
}

/** Builds chains and counts slots. No other code may run between adding a request and `post`. */
export class Wire {
  readonly pair: NativeQueuePair;
  readonly #stock: SendStock;
  readonly #inlineBytes: number;
  /** By slot: what its completion lets go of. */
  readonly #buffers = new Array<Vbuf | undefined>(SEND_DEPTH).fill(undefined);
  readonly #rdmas = new Array<Rdma | undefined>(SEND_DEPTH).fill(undefined);
  #oldest = 0;
  #inFlight = 0;
  #unsignalled = 0;
  #chained = 0;

  constructor(pair: NativeQueuePair, inlineBytes: number, stock: SendStock) {
    this.pair = pair;
    this.#inlineBytes = inlineBytes;
    this.#stock = stock;
  }

  get hasSlot(): boolean {
    return this.#inFlight < SEND_DEPTH && this.#stock.requests < MAX_REQUESTS;
  }

  /** Where to write the next frame, if there is room for it. Nothing is taken until `addFrame`. */
  bufferFor(bytes: number): Vbuf | undefined {
    if (!this.hasSlot) return undefined;
    const { scratch, buffers } = this.#stock;
    if (bytes <= this.#inlineBytes) return scratch[this.#chained];
    return buffers.length > 0 ? buffers[buffers.length - 1] : undefined;
  }

  addFrame(buffer: Vbuf, bytes: number): void {
    const inline = bytes <= this.#inlineBytes;
    const slot = this.#takeSlot();
    if (!inline) this.#buffers[slot] = this.#stock.buffers.pop();
    addRequest(FIRST_SEND_ID + slot, buffer.address, bytes, buffer.lkey);
    // Only a later completion frees an unsignalled request, and none may come. So it holds nothing that can run out.
    const silent = inline && ++this.#unsignalled < SIGNAL_EVERY && this.#stock.requests < MAX_REQUESTS / 2;
    if (!silent) this.#unsignalled = 0;
    setOperation(SEND, (inline ? INLINE : 0) | (silent ? 0 : SIGNALLED), 0, 0, 0);
  }

  /** Adds the next part of one. */
  addRdma(rdma: Rdma, messageLimit: number): void {
    const bytes = Math.min(rdma.remaining, messageLimit);
    const slot = this.#takeSlot();
    addRequest(FIRST_SEND_ID + slot, rdma.address, bytes, rdma.lkey);
    const { action } = rdma;
    setOperation(action?.opcode ?? RDMA_READ, SIGNALLED, rdma.remoteAddress, rdma.rkey, 0);
    if (action !== undefined) setOperands(action.operand, action.desired);
    this.#unsignalled = 0;
    rdma.address += bytes;
    rdma.remoteAddress += bytes;
    rdma.remaining -= bytes;
    if (rdma.remaining === 0) this.#rdmas[slot] = rdma;
  }

  post(): void {
    this.#chained = 0;
    postSends(this.pair);
  }

  /** Frees the slots up to that of a completion, and returns the operation that it ends, if any. */
  complete(id: number): Rdma | undefined {
    const slot = id - FIRST_SEND_ID;
    const rdma = this.#rdmas[slot];
    this.#free(((slot - this.#oldest + SEND_DEPTH) % SEND_DEPTH) + 1);
    return rdma;
  }

  /** When it returns, the NIC touches no memory for this connection. */
  close(): void {
    this.pair.close();
    this.#free(this.#inFlight);
  }

  #takeSlot(): number {
    this.#stock.requests++;
    this.#chained++;
    return (this.#oldest + this.#inFlight++) % SEND_DEPTH;
  }

  #free(count: number): void {
    for (let i = 0; i < count; i++) {
      const buffer = this.#buffers[this.#oldest];
      if (buffer !== undefined) this.#stock.buffers.push(buffer);
      this.#buffers[this.#oldest] = undefined;
      this.#rdmas[this.#oldest] = undefined;
      this.#oldest = (this.#oldest + 1) % SEND_DEPTH;
    }
    this.#inFlight -= count;
    this.#stock.requests -= count;
  }
}
