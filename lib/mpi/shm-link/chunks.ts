import { chunkBytes } from './frames.js';
import { acquire, TICKET } from './segment.js';

/**
 * One end's walk over a transfer. When both ends copy, each takes a ticket for each chunk; one walks from the front and
 * the other from the back, so they meet exactly when the tickets run out.
 */
export class Chunks {
  readonly total: number;
  /** By this end. */
  taken = 0;
  /** The current chunk. */
  offset = 0;
  bytes = 0;
  readonly #step: number;

  constructor(
    readonly allBytes: number,
    readonly piped: boolean,
    readonly fromBack: boolean,
    readonly firstTicket: number,
  ) {
    this.#step = chunkBytes(allBytes, piped);
    this.total = Math.ceil(allBytes / this.#step);
  }

  advance(): void {
    this.offset = (this.fromBack && !this.piped ? this.total - 1 - this.taken : this.taken) * this.#step;
    this.bytes = Math.min(this.#step, this.allBytes - this.offset);
    this.taken++;
  }

  /** Advances if a ticket is left. Those of a later transfer are out of range. */
  claim(words: Int32Array): boolean {
    while (this.taken < this.total) {
      const ticket = acquire(words, TICKET);
      if ((ticket - this.firstTicket) >>> 0 >= this.total) break;
      if (Atomics.compareExchange(words, TICKET, ticket, (ticket + 1) | 0) !== ticket) continue;
      this.advance();
      return true;
    }
    return false;
  }

  /** Leaves no ticket for the other end. */
  claimAll(words: Int32Array): void {
    Atomics.store(words, TICKET, (this.firstTicket + this.total) | 0);
  }
}
