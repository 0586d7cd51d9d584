import { core } from '../base/core-addon.js';
import type { RdmaError } from '../base/errors.js';
import { KiB, MiB } from '../base/size.js';
import type { RemoteAccess } from '../memory/backing.js';
import type { Extent, ExtentOwner } from '../memory/extent.js';
import { Heap, tooLargeForRegion } from '../memory/heap.js';
import { MemfdBacking } from '../memory/memfd-backing.js';
import { byteLengthOf, byteOffsetOf, detachedError, isResizable, requireView } from '../memory/views.js';
import type { DeviceStats } from './counters.js';
import type { KeyIssuer, NicKey } from './key.js';
import type { Registrations, ViewKey } from './registrations.js';

/** Up to here a copy costs less than a registration. */
const LARGEST_STAGED = 32 * KiB;
const FIRST_STAGING = 256 * KiB;
const MOST_STAGING = 2 * MiB;
/** A refused staging pool costs several times what a small registration does, so it is not asked for each time. */
const BUFFERS_PER_RETRY = 1000;

/** Whether the NIC reads the buffer or writes it. */
export type Direction = 'source' | 'sink';

/** Registers the memory of a pool that is not pre-registered, in our stead. */
export interface Lender {
  /** A registration that already covers the range, and that a peer may read if `forPeer`. */
  find(extent: Extent, address: number, bytes: number, forPeer: boolean): NicKey | undefined;
  register(address: number, bytes: number, access: RemoteAccess): NicKey;
}

type PathCounter = 'preregisteredBytes' | 'inlineBytes' | 'stagedBytes' | 'registeredBytes';

/** One operation's hold on a buffer. Once it has a path, `address` and `key` say how the NIC reaches the bytes. */
export class Lease {
  path: PathCounter | undefined = undefined;
  address = 0;
  key: NicKey | undefined = undefined;
  /** Where the NIC works in the view's stead: an extent of the staging pool, or a registered array. */
  staged: Extent | undefined = undefined;
  copy: Uint8Array | undefined = undefined;
  registered: ViewKey | undefined = undefined;
  /** Set if a lender is to register it, and then the key that it made. */
  lender: Lender | undefined = undefined;
  lent: NicKey | undefined = undefined;

  constructor(
    readonly view: ArrayBufferView,
    readonly bytes: number,
    readonly direction: Direction,
    /** Of whichever pool the view lies in. */
    readonly extent: Extent | undefined,
  ) {}

  use(path: PathCounter, key: NicKey, address: number): void {
    this.path = path;
    this.key = key;
    this.address = address;
    key.uses++;
  }
}

/** Brings any buffer within the NIC's reach by the cheapest path, and takes it out again. */
export class Leases {
  readonly lenders = new WeakMap<ExtentOwner, Lender>();
  readonly #issuer: KeyIssuer;
  readonly #registrations: Registrations;
  readonly #counters: DeviceStats;
  #staging: Heap | undefined;
  #buffersUntilRetry = 0;

  constructor(issuer: KeyIssuer, registrations: Registrations, counters: DeviceStats) {
    this.#issuer = issuer;
    this.#registrations = registrations;
    this.#counters = counters;
  }

  /**
   * Called with the operation. From here on, freeing pool memory does not make it reusable. With `byPointer`, the NIC
   * must know the buffer by our own address, so memory of an LWK's partition is treated as ordinary.
   */
  open(view: ArrayBufferView, direction: Direction, byPointer: boolean): Lease {
    const extent = requireView('buffer', view);
    const lease = new Lease(view, byteLengthOf(view), direction, extent);
    const key = extent?.region.key as NicKey | undefined;
    if (extent !== undefined && key?.issuer === this.#issuer && (key.ownAddresses || !byPointer)) {
      lease.use('preregisteredBytes', key, extent.nicAddress + byteOffsetOf(view));
    } else if (lease.bytes > this.#registrations.regionLimit) {
      throw tooLargeForRegion(lease.bytes, this.#registrations.regionLimit);
    } else if (extent !== undefined && lease.bytes > 0) {
      lease.lender = this.lenders.get(extent.owner);
      lease.address = extent.address + byteOffsetOf(view);
    }
    extent?.pin();
    return lease;
  }

  /** Called right before the post, so that a long backlog pins nothing. */
  acquire(lease: Lease, inlineBytes: number): void {
    if (lease.path !== undefined) return;
    const { view, bytes, lender, address } = lease;
    if (lender !== undefined) {
      const kept = lender.find(lease.extent as Extent, address, bytes, false);
      lease.lent = kept === undefined ? lender.register(address, bytes, 'none') : undefined;
      lease.use('registeredBytes', kept ?? (lease.lent as NicKey), address);
      return;
    }
    if (byteLengthOf(view) < bytes) throw detachedError();
    if (bytes === 0 || (bytes <= inlineBytes && lease.direction === 'source')) {
      lease.path = 'inlineBytes';
      lease.address = core().addressOf(view);
      return;
    }
    const shared = this.#registrations.findShared(view, bytes, false);
    if (shared !== undefined) lease.use('registeredBytes', shared, core().addressOf(view));
    else if (bytes > LARGEST_STAGED || !this.#stage(lease)) this.#register(lease);
  }

  /** Called once the NIC is done, having moved `moved` bytes. Returns an error if they could not be delivered. */
  release(lease: Lease, moved: number): RdmaError | undefined {
    const { extent, staged, copy, registered, path } = lease;
    const standIn = staged?.address ?? copy;
    const delivers = standIn !== undefined && lease.direction === 'sink' && moved > 0;
    const lost = delivers && !core().copy(lease.view, 0, standIn, 0, moved);

    if (path !== undefined) this.#counters[path] += moved;
    if (path === 'preregisteredBytes') (extent as Extent).owner.preregisteredBytes += moved;
    if (lease.key !== undefined) lease.key.uses--;
    lease.key = undefined;
    if (staged !== undefined) this.#staging?.free(staged);
    if (registered !== undefined) this.#registrations.retire(registered);
    lease.lent?.close();
    extent?.unpin();
    return lost ? detachedError() : undefined;
  }

  close(): void {
    this.#staging?.close();
  }

  #stage(lease: Lease): boolean {
    if (this.#staging === undefined && --this.#buffersUntilRetry > 0) return false;
    try {
      this.#staging ??= new Heap(
        new MemfdBacking(MOST_STAGING, 'none', this.#registrations),
        FIRST_STAGING,
        MOST_STAGING,
      );
      lease.staged = this.#staging.tryAllocate(lease.bytes, 'internal');
    } catch {
      // Out of memlock or of descriptors. The buffer's own few pages may still register, and if not, that says why.
      this.#buffersUntilRetry = BUFFERS_PER_RETRY;
    }
    const { staged } = lease;
    if (staged === undefined) return false;
    if (lease.direction === 'source') core().copy(staged.address, 0, lease.view, 0, lease.bytes);
    lease.use('stagedBytes', staged.region.key as NicKey, staged.nicAddress);
    return true;
  }

  #register(lease: Lease): void {
    // Shrinking a resizable buffer takes its pages away, even from under a registration.
    if (isResizable(lease.view)) {
      lease.copy = Buffer.allocUnsafeSlow(lease.bytes);
      if (lease.direction === 'source') core().copy(lease.copy, 0, lease.view, 0, lease.bytes);
    }
    lease.registered = this.#registrations.registerView(lease.copy ?? lease.view, 'none');
    lease.use('registeredBytes', lease.registered.key, lease.registered.key.nicAddress);
  }
}
