// A queue of slots with one writer and one reader. A slot's first word is its number in the stream, stored last, so
// that a small message and the news of it travel in one cache line.
import { acquire, SLOT_WORDS } from './segment.js';

class Ring {
  /** How many slots this end has passed. It wraps. */
  count = 0;

  constructor(
    readonly words: Int32Array,
    readonly start: number,
    readonly slots: number,
    /** The index of the reader's published count. */
    readonly readCount: number,
  ) {}

  /** The index of the first word of the next slot. */
  get at(): number {
    return this.start + (this.count & (this.slots - 1)) * SLOT_WORDS;
  }
}

export class RingWriter extends Ring {
  /** As last seen: looking again costs a cache miss. */
  read = 0;

  get hasRoom(): boolean {
    return ((this.count - this.read) | 0) < this.slots || this.refresh();
  }

  /** Says whether the reader has moved on. A count that cannot be true is ignored. */
  refresh(): boolean {
    const gained = (acquire(this.words, this.readCount) - this.read) | 0;
    if (gained <= 0 || gained > ((this.count - this.read) | 0)) return false;
    this.read = (this.read + gained) | 0;
    return true;
  }

  publish(): void {
    const { at } = this;
    this.count = (this.count + 1) | 0;
    Atomics.store(this.words, at, this.count);
  }
}

export class RingReader extends Ring {
  get ready(): boolean {
    return acquire(this.words, this.at) === ((this.count + 1) | 0);
  }

  advance(): void {
    this.count = (this.count + 1) | 0;
  }

  /** Gives the slots that were passed back to the writer. */
  release(): void {
    Atomics.store(this.words, this.readCount, this.count);
  }
}
