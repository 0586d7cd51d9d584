import type { Block } from './allocator.js';
import type { Placement, Region } from './backing.js';

/** Who allocated an extent: `alloc`, `map`, or this package for its own use. */
export type ExtentKind = 'array' | 'mapping' | 'internal';

/** An `orphaned` extent was live when its pool closed, and is ordinary memory now. */
type ExtentState = 'live' | 'freed' | 'orphaned';

export interface ExtentOwner {
  /** Bytes that went to or from the NIC with no copy and no registration. */
  preregisteredBytes: number;
  /** Called when the last pin of a freed extent goes. */
  release(extent: Extent): void;
}

/** One allocation. The object is never reused, so a stale view still finds it, freed. */
export class Extent implements Placement {
  // Translation reads the first five fields, which should share a cache line.
  state: ExtentState = 'live';
  /** A peer may hold its key, so collecting its array must not free it. */
  published = false;
  /** The bytes that were asked for. */
  readonly length: number;
  readonly region: Region;
  readonly offset: number;
  readonly address: number;
  /** The work requests, offloaded calls and registrations that name it. */
  pins = 0;
  /** Its entry in the page table. Ids are reused, and generations are not. */
  id = 0;
  generation = 0;
  readonly owner: ExtentOwner;
  readonly kind: ExtentKind;
  readonly block: Block<Region>;

  constructor(owner: ExtentOwner, kind: ExtentKind, block: Block<Region>, address: number, length: number) {
    this.length = length;
    this.region = block.run.region;
    this.offset = block.offset;
    this.address = address;
    this.owner = owner;
    this.kind = kind;
    this.block = block;
  }

  /** The bytes that it occupies, as rounded to a size class. */
  get bytes(): number {
    return this.block.bytes;
  }

  get nicAddress(): number {
    return this.region.nicAddress + this.offset;
  }

  pin(): void {
    this.pins++;
  }

  unpin(): void {
    if (--this.pins === 0 && this.state === 'freed') this.owner.release(this);
  }
}
