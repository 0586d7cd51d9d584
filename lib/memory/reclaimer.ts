// Gets a pool's memory back from arrays that were dropped, and gives it to the system once demand has fallen.
//
// V8 collects external buffers only after 64 MiB of them, whatever the size of their pool. So when the arrays made since
// the last collection take as much as the pool has left, this asks for one. Finalizers need a turn of the event loop, so it
// asks at the next turn, by when a program that frees its arrays has often done so.
import { getHeapStatistics } from 'node:v8';
import { core } from '../base/core-addon.js';
import { atNextTurn, now, Timer } from '../base/event-loop.js';
import { MiB } from '../base/size.js';

/** A pool that fills up with live arrays would otherwise ask at each halving of what is left. */
const MIN_SHARE_TO_COLLECT = 1 / 256;
/** Collections that find nothing take at most about one part in this many of the time. */
const PAUSE_PER_COLLECTION = 20;
const TICK_MS = 500;
/** Less than this is not worth the page faults of having it again. */
export const MIN_TRIMMED_BYTES = MiB;

export interface ReclaimedHeap {
  readonly closed: boolean;
  readonly usedBytes: number;
  /** What it can grow to without an error, as far as that is known. */
  readonly capacity: number;
  /** Whether its free pages can go back to the system. */
  readonly isTrimmable: boolean;
  sweep(): void;
  trim(): void;
}

export class Reclaimer {
  readonly #heap: ReclaimedHeap;
  /** The arrays since the last collection: the first one's generation, and the bytes of those that are still there. */
  #firstYoung = 0;
  #youngBytes = 0;
  #latest = 0;
  #isDue = false;
  /** Since the last collection, and the time before which another would be too soon if that one found nothing. */
  #freed = false;
  #collected = false;
  #pauseEnds = 0;

  /** The most that was in use since the last trim, and since the last tick. */
  #peakBytes = 0;
  #recentBytes = 0;
  readonly #timer: Timer;

  constructor(heap: ReclaimedHeap) {
    this.#heap = heap;
    this.#timer = Reclaimer.#timerOf(new WeakRef(this));
  }

  /** A running timer must not keep a pool that the program has dropped. */
  static #timerOf(weak: WeakRef<Reclaimer>): Timer {
    const tick = (): void => {
      const reclaimer = weak.deref();
      if (reclaimer !== undefined) reclaimer.#tick();
    };
    return new Timer(tick, 'background');
  }

  onAllocated(): void {
    const { usedBytes, isTrimmable } = this.#heap;
    if (usedBytes <= this.#recentBytes) return;
    this.#recentBytes = usedBytes;
    if (usedBytes >= 4 * MIN_TRIMMED_BYTES && isTrimmable && !this.#timer.isRunning) this.#timer.start(TICK_MS);
  }

  onArray(generation: number, bytes: number): void {
    this.#latest = generation;
    this.#youngBytes += bytes;
    if (this.#isDue || !this.#isFilling) return;
    this.#isDue = true;
    atNextTurn(() => this.#collect());
  }

  onArrayFreed(generation: number, bytes: number, wasCollected: boolean): void {
    if (generation >= this.#firstYoung) this.#youngBytes -= bytes;
    if (wasCollected) this.#collected = true;
    else this.#freed = true;
  }

  get #isFilling(): boolean {
    const { capacity, usedBytes } = this.#heap;
    return this.#youngBytes >= Math.max(capacity - usedBytes, capacity * MIN_SHARE_TO_COLLECT);
  }

  #collect(): void {
    this.#isDue = false;
    if (this.#heap.closed) return;
    this.#heap.sweep();
    const start = now();
    if (!this.#isFilling || (this.#freed && !this.#collected && start < this.#pauseEnds)) return;
    // Past half the limit of its heap, V8 collects at once.
    core().reportPressure(getHeapStatistics().heap_size_limit);
    this.#pauseEnds = start + PAUSE_PER_COLLECTION * (now() - start);
    this.#firstYoung = this.#latest + 1;
    this.#youngBytes = 0;
    this.#freed = false;
    this.#collected = false;
  }

  /** A program that allocates and frees as much in each tick keeps its pages. */
  #tick(): void {
    const heap = this.#heap;
    if (heap.closed) return;
    heap.sweep();
    if (this.#peakBytes - this.#recentBytes >= MIN_TRIMMED_BYTES) {
      heap.trim();
      this.#peakBytes = 0;
    }
    this.#peakBytes = Math.max(this.#peakBytes, this.#recentBytes);
    this.#recentBytes = heap.usedBytes;
    if (this.#peakBytes >= 4 * MIN_TRIMMED_BYTES) this.#timer.start(TICK_MS);
  }
}
