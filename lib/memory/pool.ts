import { boolean, integer, invalid, knownOptions } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import { parseSize, type Size } from '../base/size.js';
import { type ArrayType, requestedBytes, viewOver } from './array-types.js';
import { parseRemoteAccess } from './backing.js';
import type { Extent } from './extent.js';
import type { Grant, GrantOptions, RemoteBuffer } from './grant.js';
import type { Heap, PoolStats } from './heap.js';
import { stampSpan } from './span.js';
import { bufferOf, byteLengthOf, byteOffsetOf, extentOfArray, requireView, stamp } from './views.js';

/** A buffer's keys, which are 0 in a pool without a device, and its offset in the region that they open. */
export interface Registration extends RemoteBuffer {
  /** The key by which our own NIC reaches it. */
  lkey: number;
  /** Where it begins in the registered region, in bytes. */
  offset: number;
}

/** One row of the table of pre-registered regions. */
export interface PoolRegion extends RemoteBuffer {
  /** The key by which our own NIC reaches it. */
  lkey: number;
  /** Whether the region lies on huge pages. */
  hugePages: boolean;
}

/** Pool memory that has no JavaScript buffer. */
export interface Mapping {
  /** Where it begins in this process. */
  address: number;
  /** Its size in bytes. */
  length: number;
}

export interface FreeOptions {
  /** Whether to detach the array, so that it cannot reach the next owner's data. The pool's `detachOnFree` if left out. */
  detach?: boolean;
}

/** Memory that is registered once, so that registering a buffer in it is arithmetic. */
export class Pool {
  /** @internal */
  readonly heap: Heap;
  readonly #detachOnFree: boolean;
  readonly #onClose: () => void;

  /** @internal */
  constructor(heap: Heap, detachOnFree: boolean, onClose: () => void) {
    this.heap = heap;
    this.#detachOnFree = detachOnFree;
    this.#onClose = onClose;
  }

  /** The table of pre-registered regions. */
  get regions(): PoolRegion[] {
    return (this.heap.closed ? [] : this.heap.regions).map(({ lkey, rkey, nicAddress, length, hugePages }) => ({
      lkey,
      rkey,
      remoteAddress: nicAddress,
      length,
      hugePages,
    }));
  }

  /** Allocates a zeroed Buffer, or a zeroed typed array of `count` elements. */
  alloc(size: Size): Buffer<ArrayBuffer>;
  alloc<T extends ArrayBufferView>(type: ArrayType<T>, count: number): T;
  alloc(typeOrSize: unknown, count?: number): ArrayBufferView {
    const array = this.#allocate(typeOrSize, count);
    const extent = extentOfArray(array) as Extent;
    this.heap.backing.beforeFilling?.(extent);
    core().zero(extent.address, extent.length);
    return array;
  }

  /** Like `alloc`, but the memory keeps what its last owner left there. */
  allocUnsafe(size: Size): Buffer<ArrayBuffer>;
  allocUnsafe<T extends ArrayBufferView>(type: ArrayType<T>, count: number): T;
  allocUnsafe(typeOrSize: unknown, count?: number): ArrayBufferView {
    return this.#allocate(typeOrSize, count);
  }

  /** @internal Like `allocUnsafe`, but gives ordinary memory if the pool has none to spare. */
  allocAnywhere(type: unknown, count: number): ArrayBufferView {
    const bytes = requestedBytes(type, count);
    const extent = this.heap.closed ? undefined : this.heap.allocateIfSpare(bytes, 'array');
    return extent === undefined ? viewOver(new ArrayBuffer(bytes), type) : this.#arrayOver(extent, type);
  }

  /** Returns an array to the pool. Its memory is reused only once our own transfers are done with it. */
  free(array: ArrayBufferView, options?: FreeOptions): void {
    const detach = boolean('detach', knownOptions('free', options, ['detach']).detach ?? this.#detachOnFree);
    // Closing has already let go of everything.
    if (this.heap.closed && ArrayBuffer.isView(array)) return;
    const extent = this.#ownExtent(array);
    if (byteLengthOf(array) !== extent.length) {
      throw invalid('array', 'a whole allocation as alloc returned it, and not a part of one,', array);
    }
    if (detach) core().detach(bufferOf(array));
    this.heap.free(extent);
  }

  /** Allocates memory that has an address and no JavaScript buffer. It is not zeroed. */
  map(size: Size): Mapping {
    const { address, length } = this.heap.allocate(parseSize('size', size, 1), 'mapping');
    return { address, length };
  }

  /** Frees what `map` returned. */
  unmap(address: number): void {
    integer('address', address, 0);
    if (this.heap.closed) return;
    const extent = this.heap.find(address);
    if (extent?.address !== address || extent.kind !== 'mapping') {
      throw new RdmaError(
        'ERR_FOREIGN_BUFFER',
        `No mapping of this pool starts at ${hex(address)}. Pass an address from map, once; arrays go to free.`,
      );
    }
    this.heap.free(extent);
  }

  /**
   * Gives the keys to a view, or to a range of addresses, that lies inside one live allocation. From then on the
   * allocation returns to the pool only through `free` or `unmap`, since a peer may hold its key.
   */
  register(view: ArrayBufferView): Registration;
  register(address: number, length: number): Registration;
  register(target: ArrayBufferView | number, length?: number): Registration {
    return typeof target === 'number' ? this.#registerRange(target, length as number) : this.#registerView(target);
  }

  /** Optional, since `free` implies it. It has no work to do for pre-registered memory. */
  deregister(registration: Registration): void {
    if (typeof registration?.lkey !== 'number') throw invalid('registration', 'a result of register', registration);
  }

  /**
   * Opens this view alone to peers, until the grant is closed or the array is freed. It is a real registration. As
   * after `register`, the array returns to the pool only through `free`.
   */
  grant(view: ArrayBufferView, options?: GrantOptions): Grant {
    const access = parseRemoteAccess(knownOptions('grant', options, ['remoteAccess']).remoteAccess);
    const extent = this.#ownExtent(view);
    const length = byteLengthOf(view);
    if (length === 0) throw invalid('array', 'a view of one byte or more', view);
    const key = this.heap.backing.grant(extent.address + byteOffsetOf(view), length, access);
    if (key === undefined) {
      throw new RdmaError('ERR_NO_DEVICE', 'A pool without a device has no keys to grant. Make it with a device.');
    }
    return this.heap.grants.add(extent, key, length);
  }

  stats(): PoolStats {
    return this.heap.stats();
  }

  /**
   * Revokes the keys, and fails any queue pair that is still at work on this memory. Arrays that are still alive stay
   * valid, as ordinary memory.
   */
  close(): void {
    if (this.heap.closed) return;
    this.heap.close();
    this.#onClose();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** @internal */
  protected keysFor(extent: Extent, start: number, length: number): Registration {
    const { region } = extent;
    const offset = extent.offset + start;
    extent.published = true;
    return { lkey: region.lkey, rkey: region.rkey, offset, remoteAddress: region.nicAddress + offset, length };
  }

  #allocate(typeOrSize: unknown, count: number | undefined): ArrayBufferView {
    return this.#arrayOver(this.heap.allocate(requestedBytes(typeOrSize, count), 'array'), typeOrSize);
  }

  #arrayOver(extent: Extent, typeOrSize: unknown): ArrayBufferView {
    try {
      const buffer = this.heap.createBuffer(extent);
      const array = viewOver(buffer, typeOrSize);
      stamp(array, buffer, extent);
      stampSpan(array, extent);
      return array;
    } catch (thrown) {
      this.heap.free(extent);
      throw thrown;
    }
  }

  #registerRange(address: number, length: number): Registration {
    const extent = this.heap.find(address);
    if (extent !== undefined && Number.isInteger(length)) {
      const distance = address - extent.address;
      // Below 2 GiB this lets V8 do the rest in integers.
      const start = (distance | 0) === distance ? distance | 0 : wholeOrNegative(distance);
      if (start >= 0 && length >= 0 && start + length <= extent.length) return this.keysFor(extent, start, length);
    }
    throw this.#rangeError(address, length);
  }

  #registerView(view: ArrayBufferView): Registration {
    const whole = typeof view === 'object' && view !== null ? extentOfArray(view) : undefined;
    if (whole !== undefined && whole.state === 'live' && whole.owner === this.heap && view.byteLength !== 0) {
      return this.keysFor(whole, 0, whole.length);
    }
    return this.keysFor(this.#ownExtent(view), byteOffsetOf(view), byteLengthOf(view));
  }

  #ownExtent(view: unknown): Extent {
    const extent = requireView('array', view);
    if (extent?.owner === this.heap) return extent;
    this.heap.requireOpen();
    throw new RdmaError(
      'ERR_FOREIGN_BUFFER',
      'This buffer does not come from this pool. Allocate it with pool.alloc, or use device.registerMemory for it.',
    );
  }

  #rangeError(address: number, length: number): RdmaError {
    integer('address', address, 0);
    integer('length', length, 0);
    this.heap.requireOpen();
    return new RdmaError(
      'ERR_OUT_OF_RANGE',
      `The ${length} bytes at ${hex(address)} are not inside one live allocation of this pool. ` +
        'Register a range within one result of map or alloc, before it is freed.',
    );
  }
}

function wholeOrNegative(value: number): number {
  return Number.isInteger(value) ? value : -1;
}

function hex(address: number): string {
  return `0x${address.toString(16)}`;
}
