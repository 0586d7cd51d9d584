// The transport's own memory for frames: how much there is, what it pins, and the receive queues that hold most.
import { type AddressRange, core } from '../../../base/core-addon.js';
import { native } from '../../../base/errors.js';
import { KiB, roundUp } from '../../../base/size.js';
import type { NativeQueuePair } from '../../../verbs/addon.js';
import type { Mr } from '../../../verbs/mr.js';
import type { Registrations } from '../../../verbs/registrations.js';
import { addRequest, chainIsFull, postReceives } from '../../../verbs/work-requests.js';
import { FrameBuffer } from '../frame-buffer.js';
import { CONTROL_WINDOW, MESSAGE_WINDOW, type Reserve } from './credits.js';
import { FRAME_BYTES, HEADER_BYTES } from './frames.js';

export const DEFAULT_EAGER_LIMIT = 8 * KiB;
/** A device may allow fewer. */
export const MAX_CONNECTIONS = 4000;
export const BUFFERS_PER_CONNECTION = MESSAGE_WINDOW + CONTROL_WINDOW;
/** Used buffers are posted again this many at a time, so as many more than were promised are posted. */
export const REPOST_BATCH = 8;
/** What a connection can borrow where it has a receive queue of its own. */
export const OWN_RESERVE = 8;

/** What a UD QP with so many receives pins, beside 64 sends. */
export function udQpBytes(receives: number): number {
  return roundUp((64 + receives) * 168, core().pageSize);
}

interface BufferPlan {
  readonly bufferBytes: number;
  readonly sendBuffers: number;
  /** The receive buffers that busy connections borrow. */
  readonly reserve: number;
}

/** With the default eager limit there are `most` send buffers, and with a larger one fewer. */
export function planBuffers(eagerLimit: number, most: number): BufferPlan {
  const bufferBytes = roundUp(HEADER_BYTES + eagerLimit, FRAME_BYTES);
  const sendBuffers = Math.max(4, Math.min(most, Math.ceil((most * DEFAULT_EAGER_LIMIT) / bufferBytes)));
  return { bufferBytes, sendBuffers, reserve: 2 * sendBuffers };
}

/** The most that a small job's buffers pin on a shared receive queue. The pool and the driver's own queues are extra. */
export function pinnedBytes(connections: number, mostSendBuffers: number): number {
  const { bufferBytes, sendBuffers, reserve } = planBuffers(DEFAULT_EAGER_LIMIT, mostSendBuffers);
  const slab = (buffers: number): number => roundUp(buffers * bufferBytes, core().pageSize);
  return udQpBytes(64) + slab(sendBuffers) + slab(reserve + REPOST_BATCH) + connections * slab(BUFFERS_PER_CONNECTION);
}

/** A buffer for one frame. */
export interface Vbuf {
  /** Its whole slab, once for payloads and once for headers. */
  readonly slab: FrameBuffer;
  readonly view: DataView;
  readonly at: number;
  readonly address: number;
  readonly lkey: number;
}

/** Cuts memory into buffers of so many bytes. */
export function carve(memory: ArrayBuffer, bytes: number, lkey: number = 0): Vbuf[] {
  const view = new DataView(memory);
  const slab = new FrameBuffer(core().addressOf(view), memory, 0, memory.byteLength);
  return Array.from({ length: memory.byteLength / bytes }, (_, i) => ({
    slab,
    view,
    at: i * bytes,
    address: slab.address + i * bytes,
    lkey,
  }));
}

/**
 * The transport's own registered memory. No peer has any right to it. It shares no page with the heap, since
 * ibv_fork_init takes registered pages away from children.
 */
export class Slabs {
  readonly #registrations: Registrations;
  readonly #range: AddressRange;
  readonly #mrs: Mr[] = [];
  #usedBytes = 0;

  /** It reserves addresses for so many buffers, in so many slabs. */
  constructor(
    registrations: Registrations,
    readonly bufferBytes: number,
    buffers: number,
    slabs: number,
  ) {
    this.#registrations = registrations;
    this.#range = native(() => new (core().AddressRange)(buffers * bufferBytes + slabs * core().pageSize));
  }

  add(count: number): Vbuf[] {
    const address = this.#range.address + this.#usedBytes;
    const bytes = roundUp(count * this.bufferBytes, core().pageSize);
    native(() => this.#range.mapAnonymous(address, bytes));
    const mr = this.#registrations.registerSlab(address, bytes);
    this.#mrs.push(mr);
    this.#usedBytes += bytes;
    return carve(this.#range.createBuffer(address, count * this.bufferBytes, 0, 0), this.bufferBytes, mr.lkey);
  }

  close(): void {
    for (const mr of this.#mrs) mr.close();
    this.#range.close();
  }
}

/** The buffers of a receive queue, shared or not. A buffer's index is the id of its work request. */
export class ReceiveBuffers implements Reserve {
  readonly buffers: Vbuf[] = [];
  spare = 0;
  readonly #slabs: Slabs;
  readonly #used = new Uint32Array(REPOST_BATCH);
  #usedCount = 0;
  /** How many more lost buffers the queue has room to replace. */
  #replacements: number;

  constructor(
    readonly queue: Pick<NativeQueuePair, 'postReceives'>,
    slabs: Slabs,
    readonly maxWindow: number,
    replacements: number,
  ) {
    this.#slabs = slabs;
    this.#replacements = replacements;
  }

  /** Posts the reserve, and `promised` buffers more. */
  start(reserve: number, promised: number): this {
    this.grow(reserve + promised + REPOST_BATCH);
    this.spare = reserve;
    return this;
  }

  grow(count: number): void {
    for (const buffer of this.#slabs.add(count)) this.#add(this.buffers.push(buffer) - 1);
    postReceives(this.queue);
  }

  recycle(id: number): void {
    this.#used[this.#usedCount++] = id;
    if (this.#usedCount < REPOST_BATCH) return;
    this.#usedCount = 0;
    for (let i = 0; i < REPOST_BATCH; i++) this.#add(this.#used[i]);
    postReceives(this.queue);
  }

  /**
   * A destroyed queue pair may take buffers with it and report none, so all that its peer was promised counts as lost.
   * This makes up for the part that came from the reserve.
   */
  replace(borrowed: number): void {
    const count = Math.min(borrowed, this.#replacements);
    if (count === 0) return;
    this.#replacements -= count;
    try {
      this.grow(count);
      this.spare += count;
    } catch {
      // The transport works with a smaller reserve.
    }
  }

  #add(id: number): void {
    const { address, lkey } = this.buffers[id];
    addRequest(id, address, this.#slabs.bufferBytes, lkey);
    if (chainIsFull()) postReceives(this.queue);
  }
}
