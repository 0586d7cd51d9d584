import { List, type ListNode } from '../base/list.js';
import { roundDown } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import type { Extent } from '../memory/extent.js';
import type { Heap } from '../memory/heap.js';
import { MAX_IN_FLIGHT, type Offloader } from './offloader.js';
import type { Recall } from './recall.js';

interface Turn extends ListNode<Turn> {
  begin(): void;
}

/** The extents through which file calls copy. */
export class Bounces {
  readonly #heap: Heap;
  readonly #offloader: Offloader;
  /** How many copies are at work. The rest wait their turn. */
  #atWork = 0;
  readonly #waiting = new List<Turn>();

  constructor(heap: Heap, offloader: Offloader) {
    this.#heap = heap;
    this.#offloader = offloader;
  }

  /** Runs `use` on an extent of `bytes`, or on a smaller one if that is all there is. */
  async lend<T>(bytes: number, recall: Recall | undefined, use: (extent: Extent) => Promise<T>): Promise<T> {
    let extent: Extent | undefined;
    try {
      for (extent = this.#tryTake(bytes); extent === undefined; extent = this.#tryTake(bytes)) {
        await this.#turn(recall);
        recall?.requireWanted();
      }
      this.#atWork++;
      return await use(extent);
    } finally {
      this.#waiting.shift()?.begin();
      if (extent !== undefined) {
        this.#atWork--;
        this.#heap.free(extent);
      }
    }
  }

  #turn(recall: Recall | undefined): Promise<void> {
    return new Promise((begin, reject) => {
      const turn: Turn = { begin, prev: undefined, next: undefined };
      this.#waiting.push(turn);
      if (recall === undefined) return;
      recall.withdraw = (error) => {
        if (this.#waiting.remove(turn)) reject(error);
      };
    });
  }

  /** Returns nothing only if another copy is at work, whose end will make room. */
  #tryTake(bytes: number): Extent | undefined {
    this.#offloader.requireAlive();
    if (this.#atWork === MAX_IN_FLIGHT) return undefined;
    // Copies may wait on a pipe for ever, so together they leave half of the partition to the program.
    const share = roundDown(this.#heap.maxSize / (2 * MAX_IN_FLIGHT), PAGE);
    for (let size = Math.min(bytes, share); size > PAGE; size = Math.ceil(size / 2)) {
      const extent = this.#heap.tryAllocate(size, 'internal');
      if (extent !== undefined) return extent;
    }
    return this.#atWork > 0 ? this.#heap.tryAllocate(PAGE, 'internal') : this.#heap.allocate(PAGE, 'internal');
  }
}
