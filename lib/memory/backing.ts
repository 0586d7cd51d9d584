import { oneOf } from '../base/arguments.js';
import type { AddressRange } from '../base/core-addon.js';

/** What a connected peer that holds the key may do. `'read-write'` includes atomics. */
export type RemoteAccess = 'none' | 'read' | 'read-write';

export function parseRemoteAccess(value: unknown): RemoteAccess {
  return oneOf('remoteAccess', value ?? 'none', ['none', 'read', 'read-write']);
}

/** One registration with a NIC. */
export interface Key {
  readonly lkey: number;
  readonly rkey: number;
  /** The address by which the NIC knows the first byte. */
  readonly nicAddress: number;
  /** Stops all work that uses the key, then revokes it. */
  close(): void;
}

export interface Region {
  readonly index: number;
  readonly length: number;
  readonly hugePages: boolean;
  /** The memfd by which other processes can map the region, while the pool is open. An LWK's region has none. */
  readonly fd?: number;
  /** Missing in a pool without a device. */
  readonly key: Key | undefined;
  /** The keys, or 0 in a pool without a device. */
  readonly lkey: number;
  readonly rkey: number;
  /** The address by which the NIC knows offset 0. */
  readonly nicAddress: number;
}

/** Pinned pages cannot go back to the system, and reserved huge ones might not be had again. */
export function isTrimmable({ fd, key, hugePages }: Region): boolean {
  return fd !== undefined && key === undefined && !hugePages;
}

/** A block of a region, at its address in the program. */
export interface Placement {
  readonly region: Region;
  readonly offset: number;
  readonly address: number;
  readonly bytes: number;
}

/** Where a pool's memory, addresses and keys come from: all that differs between the kinds of pool. */
export interface Backing {
  /** Every allocation's address in the program lies in the first `span` bytes of this range. */
  readonly range: AddressRange;
  readonly span: number;
  /** The most that one region can hold. */
  readonly regionLimit: number;
  readonly wholePagesOnly: boolean;
  readonly remoteAccess: RemoteAccess;

  /** How much more it could pin and still leave room for transfers, under a limit on that. */
  spareBytes?(): number;
  addRegion(index: number, bytes: number): Region;
  /** Makes a block visible to the program, and returns its address. */
  attach(region: Region, offset: number, bytes: number, forArray: boolean): number;
  /** Called when all of a block is about to be written. */
  beforeFilling?(placement: Placement): void;
  /** Gives free pages of a region that `isTrimmable` back to the system. */
  removePages?(region: Region, offset: number, bytes: number): void;
  /** Called when nothing may touch the block any more. */
  detach(placement: Placement): void;
  /** Registers part of a block by itself, at a NIC address that is never repeated. Returns nothing without a device. */
  grant(address: number, bytes: number, access: RemoteAccess): Key | undefined;
  /** Revokes every key and lets go of all memory but `kept`, which arrays still point into. */
  close(kept: Placement[]): void;
}
