import { type AddressRange, core } from '../base/core-addon.js';
import { native, toRdmaError } from '../base/errors.js';
import { MiB, roundDown, roundUp } from '../base/size.js';
import { type Backing, isTrimmable, type Key, type Placement, type Region, type RemoteAccess } from './backing.js';

export const HUGE_PAGE = 2 * MiB;

/** The little that a pool needs to know of a device. */
export interface RegionRegistrar {
  readonly regionLimit: number;
  spareBytes(): number;
  mayPin(bytes: number): boolean;
  registerRange(address: number, bytes: number, access: RemoteAccess, relaxed: boolean): Key;
  registerGrant(address: number, bytes: number, access: RemoteAccess): Key;
}

/** A sealed memfd for each region, mapped end to end and registered at the program's own addresses. */
export class MemfdBacking implements Backing {
  readonly range: AddressRange;
  readonly regionLimit: number;
  readonly wholePagesOnly = false;
  readonly #registrar: RegionRegistrar | undefined;
  readonly #regions: Region[] = [];
  /** By region of an unpinned pool: the offset up to which large allocations have asked for huge pages. */
  readonly #collapsedTo: number[] = [];
  #mappedBytes = 0;

  constructor(
    readonly span: number,
    readonly remoteAccess: RemoteAccess,
    registrar: RegionRegistrar | undefined,
    readonly relaxedOrdering: boolean = false,
  ) {
    this.range = native(() => new (core().AddressRange)(span));
    this.regionLimit = registrar?.regionLimit ?? Number.POSITIVE_INFINITY;
    this.#registrar = registrar;
  }

  spareBytes(): number {
    return this.#registrar?.spareBytes() ?? Number.POSITIVE_INFINITY;
  }

  addRegion(index: number, bytes: number): Region {
    const address = this.range.address + this.#mappedBytes;
    try {
      const { fd, hugePages: reserved } = this.range.mapMemfd(address, bytes);
      // Registering takes all the memory anyway, and pinned pages cannot move afterwards.
      const collapses = !reserved && bytes >= HUGE_PAGE && this.#registrar?.mayPin(bytes) === true;
      const hugePages = reserved || (collapses && this.range.collapse(address, bytes));
      const key = this.#registrar?.registerRange(address, bytes, this.remoteAccess, this.relaxedOrdering);
      const { lkey = 0, rkey = 0 } = key ?? {};
      this.#regions.push({ index, length: bytes, hugePages, fd, key, lkey, rkey, nicAddress: address });
    } catch (thrown) {
      this.range.closeDescriptors(index);
      native(() => this.range.unmap(address, bytes));
      throw toRdmaError(thrown);
    }
    this.#mappedBytes += bytes;
    return this.#regions[index];
  }

  attach(region: Region, offset: number): number {
    return region.nicAddress + offset;
  }

  /** An unpinned pool takes memory only as it is used, so it gets huge pages for each large block that is new there. */
  beforeFilling({ region, offset, bytes }: Placement): void {
    if (bytes < HUGE_PAGE || !isTrimmable(region)) return;
    const { index, length, nicAddress } = region;
    const start = Math.max(roundDown(offset, HUGE_PAGE), this.#collapsedTo[index] ?? 0);
    const end = Math.min(roundUp(offset + bytes, HUGE_PAGE), length);
    if (start >= end) return;
    this.#collapsedTo[index] = end;
    this.range.collapse(nicAddress + start, end - start);
  }

  removePages({ index, nicAddress }: Region, offset: number, bytes: number): void {
    this.#collapsedTo[index] = Math.min(this.#collapsedTo[index] ?? 0, roundDown(offset, HUGE_PAGE));
    this.range.removePages(nicAddress + offset, bytes);
  }

  detach(): void {
    // The whole region stays mapped.
  }

  grant(address: number, bytes: number, access: RemoteAccess): Key | undefined {
    return this.#registrar?.registerGrant(address, bytes, access);
  }

  close(kept: Placement[]): void {
    for (const { key } of this.#regions) key?.close();
    let from = this.range.address;
    for (const { address, bytes } of kept.toSorted((a, b) => a.address - b.address)) {
      this.#discard(from, address);
      from = address + bytes;
    }
    this.#discard(from, this.range.address + this.#mappedBytes);
  }

  #discard(from: number, to: number): void {
    const { pageSize } = core();
    const start = roundUp(from, pageSize);
    const end = roundDown(to, pageSize);
    if (start < end) this.range.discard(start, end - start);
  }
}
