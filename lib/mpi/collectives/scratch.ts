// The temporary memory of collectives.
import type { Pool } from '../../memory/pool.js';
import { Span } from '../../memory/span.js';

export interface ScratchAllocator {
  take(bytes: number): Span;
  giveBack(span: Span): void;
}

/** If the pool has none to spare, ordinary memory serves. */
export function poolAllocator({ heap }: Pool): ScratchAllocator {
  return {
    take(bytes: number): Span {
      const extent = heap.allocateIfSpare(bytes, 'internal');
      return extent === undefined ? Span.of('scratch', Buffer.allocUnsafeSlow(bytes)) : Span.ofExtent(extent);
    },
    giveBack({ extent }: Span): void {
      if (extent !== undefined) heap.free(extent);
    },
  };
}

/** Hands out pinned scratch, and keeps one small piece from call to call. */
export class Scratch {
  #kept: Span | undefined = undefined;
  #closed = false;

  constructor(
    readonly allocator: ScratchAllocator,
    readonly keptBytes: number,
  ) {}

  take(bytes: number): Span {
    // Closing a pool takes its memory away.
    if (this.#kept?.extent !== undefined && this.#kept.extent.state !== 'live') this.release();
    let span = bytes <= this.keptBytes ? this.#kept : undefined;
    if (span === undefined) span = this.allocator.take(Math.max(bytes, this.keptBytes));
    else this.#kept = undefined;
    span.pin();
    return span;
  }

  giveBack(span: Span): void {
    span.unpin();
    if (span.bytes === this.keptBytes && this.#kept === undefined && !this.#closed) this.#kept = span;
    else this.allocator.giveBack(span);
  }

  /** Gives up the piece that is kept. */
  release(): void {
    if (this.#kept !== undefined) this.allocator.giveBack(this.#kept);
    this.#kept = undefined;
  }

  close(): void {
    this.#closed = true;
    this.release();
  }
}
