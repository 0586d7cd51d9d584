import { core } from '../../base/core-addon.js';
import { LINE } from '../../memory/allocator.js';
import type { Mr } from '../../verbs/mr.js';
import type { Registrations } from '../../verbs/registrations.js';

/** A buffer for one frame. */
export interface Vbuf {
  /** Of its whole slab. */
  readonly view: DataView;
  readonly at: number;
  readonly address: number;
  readonly lkey: number;
}

/** Cuts new memory, which is not registered, into buffers. */
export function carve(count: number, bytes: number): Vbuf[] {
  const memory = new ArrayBuffer(count * bytes + LINE);
  const skip = (LINE - (core().addressOf(new DataView(memory)) % LINE)) % LINE;
  const view = new DataView(memory, skip, count * bytes);
  const address = core().addressOf(view);
  return Array.from({ length: count }, (_, i) => ({ view, at: i * bytes, address: address + i * bytes, lkey: 0 }));
}

/** The link's own registered memory. No peer has any right to it. */
export class Slabs {
  readonly bufferBytes: number;
  readonly #registrations: Registrations;
  readonly #keys: Mr[] = [];

  constructor(registrations: Registrations, bufferBytes: number) {
    this.#registrations = registrations;
    this.bufferBytes = bufferBytes;
  }

  add(count: number): Vbuf[] {
    const buffers = carve(count, this.bufferBytes);
    const { key } = this.#registrations.registerView(buffers[0].view, 'none');
    this.#keys.push(key);
    return buffers.map(({ view, at, address }) => ({ view, at, address, lkey: key.lkey }));
  }

  close(): void {
    for (const key of this.#keys) key.close();
  }
}
