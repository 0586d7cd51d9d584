import { type NativeSharedReceiveQueue, verbs } from '../../verbs/addon.js';
import type { DeviceContext } from '../../verbs/device-context.js';
import { addRequest, chainIsFull, postReceives } from '../../verbs/work-requests.js';
import type { Reserve } from './credits.js';
import { REPOST_BATCH } from './footprint.js';
import type { Slabs, Vbuf } from './vbufs.js';

/** What an entry takes in most drivers, for the message when the memlock limit refuses the queue. */
const ENTRY_BYTES = 32;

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

  constructor(adapter: DeviceContext, slabs: Slabs, depth: number, replacements: number) {
    this.#slabs = slabs;
    this.#replacements = replacements;
    this.queue = adapter.registrations.pin(
      'a shared receive queue',
      depth * ENTRY_BYTES,
      () => new (verbs().SharedReceiveQueue)(adapter.native, depth),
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
      // The link works with a smaller reserve.
    }
  }

  #add(id: number): void {
    const { address, lkey } = this.buffers[id];
    addRequest(id, address, this.#slabs.bufferBytes, lkey);
    if (chainIsFull()) postReceives(this.queue);
  }
}
