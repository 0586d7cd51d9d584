import { core } from '../base/core-addon.js';
import { closedError, hasCode, native, RdmaError, toRdmaError } from '../base/errors.js';
import { formatSize, GiB, roundDown, roundUp } from '../base/size.js';
import { Allocator, type Block } from './allocator.js';
import { type Backing, isTrimmable, type Region } from './backing.js';
import { Extent, type ExtentKind, type ExtentOwner } from './extent.js';
import { Grants } from './grant.js';
import { PageTable } from './page-table.js';
import { MIN_TRIMMED_BYTES, type ReclaimedHeap, Reclaimer } from './reclaimer.js';

/** A pool doubles when it grows, but by no more than this unless one allocation needs it. */
const MAX_STEP = GiB;
const BUFFERS_PER_SWEEP = 256;

/** A pool's counters. Sizes are in bytes. */
export interface PoolStats {
  /** The bytes that the pool has now. */
  size: number;
  /** The bytes to which it may grow. */
  maxSize: number;
  /** Taken by live allocations and by pending frees, as rounded to their size classes. */
  usedBytes: number;
  /** How many allocations are live. */
  allocations: number;
  /** Freed, and waiting in the lazy queue until the NIC is done with them. */
  pendingFrees: number;
  /** Arrays that returned to the pool because they were collected. */
  collected: number;
  /** How many separate runs the free pages make. */
  freeExtents: number;
  /** The size of the longest free run. */
  largestFreeBytes: number;
  /** Moved to or from this pool by our own operations, with no copy and no registration. */
  preregisteredBytes: number;
}

/** The extents of one pool, from allocation to reuse. It trusts its arguments. */
export class Heap implements ExtentOwner, ReclaimedHeap {
  readonly regions: Region[] = [];
  readonly backing: Backing;
  readonly maxSize: number;
  readonly grants = new Grants();
  /** Called while the memory and the keys are still there. */
  readonly beforeClose = new Set<() => void>();
  closed = false;
  preregisteredBytes = 0;
  usedBytes = 0;
  capacity = 0;

  readonly #reclaimer = new Reclaimer(this);
  readonly #allocator: Allocator<Region>;
  readonly #table: PageTable;
  /** Live extents by id. Id 0 stays empty, for addresses that were never entered. */
  #byId: (Extent | undefined)[] = [undefined];
  readonly #spareIds: number[] = [];
  readonly #lazyQueue = new Set<Extent>();
  /** The live extents that are not in the page table. */
  readonly #internal = new Set<Extent>();
  #generations = 0;
  #buffersMade = 0;
  #size = 0;
  #collected = 0;

  /** Takes over the backing, and closes it on failure. */
  constructor(backing: Backing, size: number, maxSize: number) {
    this.backing = backing;
    this.maxSize = maxSize;
    this.#allocator = new Allocator(backing.wholePagesOnly);
    try {
      this.#table = new PageTable(backing.range.address, backing.span);
      while (this.#size < size) this.#addRegion(Math.min(size - this.#size, backing.regionLimit));
    } catch (thrown) {
      this.close();
      throw toRdmaError(thrown);
    }
  }

  get isTrimmable(): boolean {
    return this.regions.some(isTrimmable);
  }

  /** The live extent that may hold an address: the caller checks its bounds. */
  find(address: number): Extent | undefined {
    return this.#byId[this.#table.find(address)];
  }

  allocate(length: number, kind: ExtentKind): Extent {
    const extent = this.tryAllocate(length, kind);
    if (extent === undefined) throw this.#refusal(length);
    return extent;
  }

  /** For memory that need not be in the pool. It returns nothing where the pool cannot grow with room to spare. */
  allocateIfSpare(length: number, kind: ExtentKind): Extent | undefined {
    this.requireOpen();
    try {
      return this.tryAllocate(length, kind, true);
    } catch {
      return undefined;
    }
  }

  /** Returns nothing if the pool is full. */
  tryAllocate(length: number, kind: ExtentKind, onlySpare: boolean = false): Extent | undefined {
    this.requireOpen();
    if (length > this.maxSize || length > this.backing.regionLimit) return undefined;
    const block = this.#allocator.allocate(length) ?? this.#makeRoom(length, onlySpare);
    if (block === undefined) return undefined;
    let address: number;
    try {
      address = this.backing.attach(block.run.region, block.offset, block.bytes, kind === 'array');
    } catch (thrown) {
      this.#allocator.release(block);
      throw thrown;
    }
    const extent = new Extent(this, kind, block, address, length);
    extent.generation = ++this.#generations;
    this.usedBytes += block.bytes;
    if (kind === 'internal') this.#internal.add(extent);
    else {
      extent.id = this.#spareIds.pop() ?? this.#byId.length;
      this.#byId[extent.id] = extent;
      this.#table.enter(address, block.bytes, extent.id);
    }
    this.#reclaimer.onAllocated();
    if (kind === 'array') this.#reclaimer.onArray(extent.generation, block.bytes);
    return extent;
  }

  /** Once the buffer is collected, its extent is freed unless it was published. */
  createBuffer({ address, length, id, generation }: Extent): ArrayBuffer {
    if (++this.#buffersMade % BUFFERS_PER_SWEEP === 0) this.sweep();
    return native(() => this.backing.range.createBuffer(address, length, id, generation));
  }

  free(extent: Extent, wasCollected: boolean = false): void {
    extent.state = 'freed';
    if (this.closed) return;
    if (extent.kind === 'array') this.#reclaimer.onArrayFreed(extent.generation, extent.bytes, wasCollected);
    if (extent.published) this.grants.revoke(extent);
    if (extent.kind === 'internal') this.#internal.delete(extent);
    else {
      this.#byId[extent.id] = undefined;
      this.#spareIds.push(extent.id);
    }
    if (extent.pins > 0) this.#lazyQueue.add(extent);
    else this.#reuse(extent);
  }

  release(extent: Extent): void {
    if (this.#lazyQueue.delete(extent)) this.#reuse(extent);
  }

  requireOpen(): void {
    if (this.closed) throw closedError('pool');
  }

  stats(): PoolStats {
    if (!this.closed) this.sweep();
    const free = this.closed ? [] : this.#allocator.freeExtents();
    return {
      size: this.#size,
      maxSize: this.maxSize,
      usedBytes: this.usedBytes,
      allocations: this.closed ? 0 : this.#byId.length - 1 - this.#spareIds.length,
      pendingFrees: this.#lazyQueue.size,
      collected: this.#collected,
      freeExtents: free.length,
      largestFreeBytes: free.reduce((largest, { bytes }) => Math.max(largest, bytes), 0),
      preregisteredBytes: this.preregisteredBytes,
    };
  }

  close(): void {
    if (this.closed) return;
    for (const listener of this.beforeClose) listener();
    this.sweep();
    this.closed = true;
    this.grants.revokeAll();
    const live = this.#byId.filter((extent) => extent !== undefined);
    for (const extent of live) extent.state = 'orphaned';
    // Another device or registration may still be using what is pinned.
    const kept = [
      ...live.filter(({ kind }) => kind === 'array'),
      ...this.#lazyQueue,
      ...[...this.#internal].filter(({ pins }) => pins > 0),
    ];
    this.#byId = [undefined];
    this.#lazyQueue.clear();
    const inUse = this.usedBytes > 0;
    this.usedBytes = 0;
    this.backing.close(kept);
    // A detached buffer may still be in use by a pending zlib call. Its stamp refers to this heap, and so holds the range.
    // So does an extent of our own that is still in use.
    if (this.#buffersMade > 0 || inUse) this.backing.range.closeDescriptors(0);
    else this.backing.range.close();
  }

  #reuse(extent: Extent): void {
    this.backing.detach(extent);
    this.#allocator.release(extent.block);
    this.usedBytes -= extent.bytes;
  }

  /** Frees the extents whose buffers were collected. */
  sweep(): void {
    const collected = this.backing.range.takeCollected() ?? [];
    for (let i = 0; i < collected.length; i += 2) {
      const extent = this.#byId[collected[i]];
      if (extent?.generation !== collected[i + 1] || extent.published) continue;
      this.free(extent, true);
      this.#collected++;
    }
  }

  /** Gives the pages of large free runs back to the system. */
  trim(): void {
    const { pageSize } = core();
    for (const { region, offset, bytes } of this.#allocator.freeExtents()) {
      if (bytes < MIN_TRIMMED_BYTES || !isTrimmable(region)) continue;
      const start = roundUp(offset, pageSize);
      this.backing.removePages?.(region, start, roundDown(offset + bytes, pageSize) - start);
    }
  }

  #makeRoom(length: number, onlySpare: boolean): Block<Region> | undefined {
    this.sweep();
    const swept = this.#allocator.allocate(length);
    if (swept !== undefined) return swept;

    const needed = roundUp(Math.max(length, 1), core().pageSize);
    const spare = onlySpare ? roundDown(Math.min(this.#spareBytes(), this.maxSize), core().pageSize) : this.maxSize;
    const maxBytes = Math.min(this.maxSize - this.#size, this.backing.regionLimit, spare);
    if (needed > maxBytes) return undefined;
    // What is free is too short, and an array that grows step by step would leave more of it behind each time.
    this.trim();
    const generous = Math.min(maxBytes, roundUp(needed, Math.min(this.#size, MAX_STEP)));
    try {
      this.#addRegion(generous);
    } catch (thrown) {
      if (generous === needed || !hasCode(thrown, 'ERR_MEMLOCK')) throw thrown;
      this.#addRegion(needed);
    }
    return this.#allocator.allocate(length);
  }

  #addRegion(bytes: number): void {
    const region = this.backing.addRegion(this.regions.length, bytes);
    this.regions.push(region);
    this.#allocator.addRegion(region, bytes);
    this.#size += bytes;
    this.capacity = Math.min(this.maxSize, this.#size + this.#spareBytes());
  }

  #spareBytes(): number {
    return this.#size >= this.maxSize ? 0 : (this.backing.spareBytes?.() ?? Number.POSITIVE_INFINITY);
  }

  #refusal(length: number): RdmaError {
    if (length > this.backing.regionLimit) return tooLargeForRegion(length, this.backing.regionLimit);
    const { usedBytes, largestFreeBytes, pendingFrees } = this.stats();
    const pending = pendingFrees > 0 ? `; ${pendingFrees} freed buffers still wait for their transfers` : '';
    return new RdmaError(
      'ERR_POOL_FULL',
      `The pool has no room for ${formatSize(length)}: ${formatSize(usedBytes)} of at most ${formatSize(this.maxSize)} ` +
        `is in use, and the largest free extent is ${formatSize(largestFreeBytes)}${pending}. ` +
        'Free the buffers that you are done with, or give the pool a larger size or maxSize.',
    );
  }
}

export function tooLargeForRegion(bytes: number, limit: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `A buffer of ${formatSize(bytes)} does not fit in one registered region, which holds at most ` +
      `${formatSize(limit)} of whole pages on this device. Use several smaller buffers.`,
  );
}
