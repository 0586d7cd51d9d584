// The transport's own memory for frames: how much there is, what it pins, and the shared receive queue that holds most.
import { core } from '../../../base/core-addon.js';
import { KiB, roundUp } from '../../../base/size.js';
import { LINE, PAGE } from '../../../memory/allocator.js';
import { type NativeSharedReceiveQueue, verbs } from '../../../verbs/addon.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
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
export const UD_QP_BYTES = 20 * KiB;
/** What an entry of the shared receive queue takes in most drivers, for the message when the memlock limit refuses it. */
const ENTRY_BYTES = 32;

interface BufferPlan {
  readonly bufferBytes: number;
  readonly sendBuffers: number;
  /** The receive buffers that busy connections borrow. */
  readonly reserve: number;
}

export function planBuffers(eagerLimit: number): BufferPlan {
  const bufferBytes = roundUp(HEADER_BYTES + eagerLimit, FRAME_BYTES);
  const sendBuffers = Math.max(4, Math.min(32, Math.ceil((256 * KiB) / bufferBytes)));
  return { bufferBytes, sendBuffers, reserve: 2 * sendBuffers };
}

/** The most that a rank's buffers pin with so many connections. Its pool and the driver's own queues are extra. */
export function pinnedBytes(connections: number, eagerLimit: number = DEFAULT_EAGER_LIMIT): number {
  const { bufferBytes, sendBuffers, reserve } = planBuffers(eagerLimit);
  const slab = (buffers: number): number => roundUp(buffers * bufferBytes, PAGE) + PAGE;
  return UD_QP_BYTES + slab(sendBuffers) + slab(reserve + REPOST_BATCH) + connections * slab(BUFFERS_PER_CONNECTION);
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

/** Cuts new memory into buffers. `register` gives the lkey of all of it, if it needs one. */
export function carve(count: number, bytes: number, register?: (view: DataView) => number): Vbuf[] {
  const memory = new ArrayBuffer(count * bytes + LINE);
  const skip = (LINE - (core().addressOf(new DataView(memory)) % LINE)) % LINE;
  const view = new DataView(memory, skip, count * bytes);
  const slab = new FrameBuffer(core().addressOf(view), memory, skip, count * bytes);
  const lkey = register?.(view) ?? 0;
  return Array.from({ length: count }, (_, i) => ({
    slab,
    view,
    at: i * bytes,
    address: slab.address + i * bytes,
    lkey,
  }));
}

/** The transport's own registered memory. No peer has any right to it. */
export class Slabs {
  readonly bufferBytes: number;
  readonly #registrations: Registrations;
  readonly #mrs: Mr[] = [];

  constructor(registrations: Registrations, bufferBytes: number) {
    this.#registrations = registrations;
    this.bufferBytes = bufferBytes;
  }

  add(count: number): Vbuf[] {
    return carve(count, this.bufferBytes, (view) => {
      const { key } = this.#registrations.registerView(view, 'none');
      this.#mrs.push(key);
      return key.lkey;
    });
  }

  close(): void {
    for (const mr of this.#mrs) mr.close();
  }
}

/** The shared receive queue. A buffer's index is the id of its work request. */
export class ReceiveBuffers implements Reserve {
  readonly queue: NativeSharedReceiveQueue;
  readonly buffers: Vbuf[] = [];
  spare = 0;
  readonly #slabs: Slabs;
  readonly #used = new Uint32Array(REPOST_BATCH);
  #usedCount = 0;
  /** How many more lost buffers the queue has room to replace. */
  #replacements: number;

  constructor(context: DeviceContext, slabs: Slabs, depth: number, replacements: number) {
    this.#slabs = slabs;
    this.#replacements = replacements;
    this.queue = context.registrations.pin(
      'a shared receive queue',
      depth * ENTRY_BYTES,
      () => new (verbs().SharedReceiveQueue)(context.native, depth),
    );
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
