import { type AddressRange, core } from '../base/core-addon.js';
import { native, toRdmaError } from '../base/errors.js';
import { roundDown, roundUp } from '../base/size.js';
import type { Backing, Key, Placement, Region, RemoteAccess } from './backing.js';

/** The little that a pool needs to know of a device. */
export interface RegionRegistrar {
  readonly regionLimit: number;
  spareBytes(): number;
  registerRange(address: number, bytes: number, access: RemoteAccess): Key;
  registerGrant(address: number, bytes: number, access: RemoteAccess): Key;
}

/** A sealed memfd for each region, mapped end to end and registered at the program's own addresses. */
export class MemfdBacking implements Backing {
  readonly range: AddressRange;
  readonly regionLimit: number;
  readonly wholePagesOnly = false;
  readonly #registrar: RegionRegistrar | undefined;
  readonly #regions: Region[] = [];
  #mappedBytes = 0;

  constructor(
    readonly span: number,
    readonly remoteAccess: RemoteAccess,
    registrar: RegionRegistrar | undefined,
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
      const { fd, hugePages } = this.range.mapMemfd(address, bytes);
      const key = this.#registrar?.registerRange(address, bytes, this.remoteAccess);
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
