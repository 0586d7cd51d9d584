// The memory in which a rank takes part in the collectives of one communicator. It alone writes there, and the members
// of its host read. native/core/headers.cc has the same layout.
import { FrameBuffer } from '../../transport/frame-buffer.js';
import { COLLECTIVE_MEMORY_BYTES, type SharedFrames } from '../../transport/transport.js';

/** Places in an area, in words. */
export const enum At {
  /** The number of the communicator that has the area, or 0. */
  Tenant = 0,
  /** The tag of the collective that its rank has entered last. */
  Entered = 1,
  /** Collectives take the two headers in turn. */
  FirstHeader = 256,
  SecondHeader = 512,
}

/** The fields of a header, in words. Up to `Starts` it is two cache lines, which are fetched as a pair. */
export const enum Header {
  /** The complement of the collective's tag, stored last, or 0 once it is revoked. */
  Stamp = 0,
  /** A collective in two levels has several phases on each host. */
  Phase = 1,
  Tenant = 2,
  /** The steps that its rank has finished. */
  Step = 3,
  /** Doubles. */
  Signature = 4,
  Count = 6,
  /** A set of Flags. */
  Flags = 8,

  // Either a few bytes of data, or the places of the arrays in the pool. The offsets are doubles.
  Inline = 10,
  InputRegion = 9,
  InputOffset = Inline,
  OutputOffset = 12,
  OutputRegion = 14,

  /** With `Flag.Uneven`: the starts of the blocks of the input, and of the output, as doubles. */
  InputStarts = 32,
  OutputStarts = InputStarts + 2 * 33,
}

export const enum Flag {
  /** All that the rank sends has come with the header. */
  Eager = 1,
  Uneven = 2,
}

/** Above this many bits of flags, a collective that moves data gives the longest block that the rank sends, in KiB. */
export const FLAG_BITS = 4;

/** Places in an area, in bytes. Pages that are never touched cost nothing. */
export const enum Bytes {
  /** From `Header.Inline` to the end of the header's two lines. */
  InlineRoom = 88,
  /** One for each header. */
  Payloads = 4096,
  PayloadRoom = 32 * 1024,
  /** Two chunks. */
  Pipeline = Payloads + 2 * PayloadRoom,
  ChunkRoom = 128 * 1024,
  Area = Pipeline + 2 * ChunkRoom,
}

export const AREAS: number = Math.floor(COLLECTIVE_MEMORY_BYTES / Bytes.Area);
export const NO_AREA = -1;

export function areaIn({ address, bytes }: SharedFrames, index: number): FrameBuffer {
  const offset = index * Bytes.Area;
  return new FrameBuffer(address + offset, bytes.buffer as ArrayBuffer, bytes.byteOffset + offset, Bytes.Area);
}

/** Hands out this rank's areas. */
export class Areas {
  readonly #memory: SharedFrames;
  /** For each that has been claimed, whether it can be again. */
  readonly #isFree: (() => boolean)[] = [];

  constructor(memory: SharedFrames) {
    this.#memory = memory;
  }

  /** The first is area 0. `tenant` is a number above 0 that this rank never gives again. */
  claim(tenant: number): number {
    let index = this.#isFree.findIndex((isFree) => isFree());
    if (index < 0) index = this.#isFree.length;
    if (index === AREAS) return NO_AREA;
    this.#isFree[index] = () => false;
    const { words } = areaIn(this.#memory, index);
    for (const word of [At.FirstHeader, At.SecondHeader, At.Entered]) Atomics.store(words, word, 0);
    Atomics.store(words, At.Tenant, tenant);
    return index;
  }

  /** Peers may still be reading the last collectives from it, until `isUnread`. */
  release(index: number, isUnread: () => boolean = () => true): void {
    if (index === NO_AREA) return;
    Atomics.store(areaIn(this.#memory, index).words, At.Tenant, 0);
    this.#isFree[index] = isUnread;
  }
}
