import { copyBytes } from '../base/copy.js';
import type { RdmaError } from '../base/errors.js';
import { KiB, MiB } from '../base/size.js';
import type { RemoteAccess } from '../memory/backing.js';
import type { Extent, ExtentOwner } from '../memory/extent.js';
import { Heap, tooLargeForRegion } from '../memory/heap.js';
import { MemfdBacking } from '../memory/memfd-backing.js';
import { Span } from '../memory/span.js';
import { byteLengthOf, detachedError, isResizable } from '../memory/views.js';
import type { DeviceStats } from './counters.js';
import type { KeyIssuer, Mr } from './mr.js';
import type { Registrations, ViewKey } from './registrations.js';

/** Up to here a copy costs less than a registration. */
const MAX_STAGED = 32 * KiB;
const FIRST_STAGING = 256 * KiB;
const MAX_STAGING = 2 * MiB;
/** The staging pool stays pinned for good, so with less than this free, it would take what transfers cannot do without. */
const ROOM_FOR_STAGING = 4 * FIRST_STAGING;
/** A refused staging pool costs several times what a small registration does, so it is not asked for each time. */
const BUFFERS_PER_RETRY = 1000;

/** Whether our NIC reads the buffer, or writes it, or a peer reads it. */
export type Direction = 'source' | 'sink' | 'exposed';

/** Registers the memory of an LWK that is not pre-registered, which only its proxy can do. */
export interface ProxyRegistrar {
  /** A registration that already covers the range, and that a peer may read if `forPeer`. */
  find(extent: Extent, address: number, bytes: number, forPeer: boolean): Mr | undefined;
  register(address: number, bytes: number, access: RemoteAccess): Mr;
}

type PathCounter = 'preregisteredBytes' | 'inlineBytes' | 'stagedBytes' | 'registeredBytes';

/** One operation's hold on a buffer. Once it has a path, `address` and `key` say how the NIC reaches the bytes. */
export class MrRef {
  path: PathCounter | undefined = undefined;
  address = 0;
  key: Mr | undefined = undefined;
  /**
   * Our own address of the bytes, from which a post may copy them inline, or 0. It differs from `address` in an LWK.
   * With a key, it holds until the release. Without one, it holds only until the caller's code next runs.
   */
  pointer = 0;
  /** The bounce buffer, if any: an extent of the staging pool, or a registered array. */
  staged: Extent | undefined = undefined;
  copy: Uint8Array | undefined = undefined;
  registered: ViewKey | undefined = undefined;
  /** The key that a proxy made for it. */
  proxyKey: Mr | undefined = undefined;

  constructor(
    readonly span: Span,
    readonly direction: Direction,
  ) {}

  get bytes(): number {
    return this.span.bytes;
  }

  /** Whether to post it inline, which spares the NIC a read of our memory. */
  goesInline(inlineBytes: number): boolean {
    return this.bytes <= inlineBytes && this.direction === 'source' && this.pointer !== 0;
  }

  use(path: PathCounter, key: Mr, address: number): void {
    this.path = path;
    this.key = key;
    this.address = address;
    key.uses++;
  }
}

/** Gives the NIC access to any buffer by the cheapest path: a pool's key, inline, a staged copy or a registration. */
export class Registrar {
  readonly proxies = new WeakMap<ExtentOwner, ProxyRegistrar>();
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
   * Called as the operation is submitted. From then on, freeing pool memory does not make it reusable. With `byPointer`, the NIC
   * must know the buffer by our own address, so memory of an LWK's partition is treated as ordinary.
   */
  open(span: Span, direction: Direction, byPointer: boolean): MrRef {
    const ref = new MrRef(span, direction);
    const key = this.#poolKey(span, direction, byPointer);
    if (key !== undefined) {
      ref.use('preregisteredBytes', key, (span.extent as Extent).nicAddress + span.offset);
      ref.pointer = span.address();
    } else if (span.bytes > this.#registrations.regionLimit) {
      throw tooLargeForRegion(span.bytes, this.#registrations.regionLimit);
    }
    span.pin();
    return ref;
  }

  /** Whether an MR reference to the span would pin no more memory. */
  isRegistered(span: Span, direction: Direction, byPointer: boolean): boolean {
    return (this.#poolKey(span, direction, byPointer) ?? this.#keptKey(span, direction)) !== undefined;
  }

  /** Called right before the post, so that a long backlog pins nothing. */
  acquire(ref: MrRef, inlineBytes: number): void {
    if (ref.path !== undefined) return;
    const { span, bytes, direction } = ref;
    if (typeof span.base !== 'number' && byteLengthOf(span.base) < span.offset + bytes) throw detachedError();
    const proxy = this.#proxyOf(span);
    if (bytes === 0 || (bytes <= inlineBytes && direction === 'source' && proxy === undefined)) {
      ref.path = 'inlineBytes';
      ref.pointer = span.address();
      return;
    }
    const kept = this.#keptKey(span, direction);
    if (kept !== undefined) ref.use('registeredBytes', kept, span.address());
    else if (proxy !== undefined) {
      ref.proxyKey = proxy.register(span.address(), bytes, accessFor(direction));
      ref.use('registeredBytes', ref.proxyKey, span.address());
    } else if (direction === 'exposed' || bytes > MAX_STAGED || !this.#stage(ref)) this.#register(ref);
  }

  /** Called once the NIC is done, having moved `moved` bytes. Returns an error if they could not be delivered. */
  release(ref: MrRef, moved: number): RdmaError | undefined {
    const { span, staged, copy, registered, path } = ref;
    const bounce = staged?.address ?? copy;
    const delivers = bounce !== undefined && ref.direction === 'sink' && moved > 0;
    const lost = delivers && !copyBytes(span.base, span.offset, bounce, 0, moved);

    if (path !== undefined) this.#counters[path] += moved;
    if (path === 'preregisteredBytes') (span.extent as Extent).owner.preregisteredBytes += moved;
    if (ref.key !== undefined) ref.key.uses--;
    ref.key = undefined;
    if (staged !== undefined) this.#staging?.free(staged);
    if (registered !== undefined) this.#registrations.retire(registered);
    ref.proxyKey?.close();
    span.unpin();
    return lost ? detachedError() : undefined;
  }

  close(): void {
    this.#staging?.close();
  }

  #poolKey({ extent }: Span, direction: Direction, byPointer: boolean): Mr | undefined {
    const key = extent?.region.key as Mr | undefined;
    if (key?.issuer !== this.#issuer || key.closed || (byPointer && !key.ownAddresses)) return undefined;
    return direction === 'exposed' && key.access === 'none' ? undefined : key;
  }

  #proxyOf({ extent }: Span): ProxyRegistrar | undefined {
    return extent && this.proxies.get(extent.owner);
  }

  #keptKey(span: Span, direction: Direction): Mr | undefined {
    const forPeer = direction === 'exposed';
    const proxyKey = this.#proxyOf(span)?.find(span.extent as Extent, span.address(), span.bytes, forPeer);
    return proxyKey ?? this.#registrations.findShared(span, forPeer);
  }

  #openStaging(): void {
    this.#buffersUntilRetry = BUFFERS_PER_RETRY;
    try {
      if (this.#registrations.reclaimFreeBytes() < ROOM_FOR_STAGING) return;
      this.#staging = new Heap(new MemfdBacking(MAX_STAGING, 'none', this.#registrations), FIRST_STAGING, MAX_STAGING);
    } catch {
      // Out of memlock or of descriptors. The buffer's own few pages may still register, and if not, that says why.
    }
  }

  #stage(ref: MrRef): boolean {
    if (this.#staging === undefined && --this.#buffersUntilRetry <= 0) this.#openStaging();
    ref.staged = this.#staging?.allocateIfSpare(ref.bytes, 'internal');
    const { staged } = ref;
    if (staged === undefined) return false;
    if (ref.direction === 'source') copyBytes(staged.address, 0, ref.span.base, ref.span.offset, ref.bytes);
    ref.use('stagedBytes', staged.region.key as Mr, staged.nicAddress);
    ref.pointer = staged.address;
    return true;
  }

  #register(ref: MrRef): void {
    let { span } = ref;
    // Shrinking a resizable buffer takes its pages away, even from under a registration.
    if (typeof span.base !== 'number' && isResizable(span.base)) {
      ref.copy = Buffer.allocUnsafeSlow(ref.bytes);
      span = new Span(ref.copy, 0, ref.bytes, undefined);
      if (ref.direction !== 'sink') span.fill(ref.span);
    }
    ref.registered = this.#registrations.registerSpan(span, accessFor(ref.direction));
    ref.use('registeredBytes', ref.registered.key, ref.registered.key.nicAddress);
  }
}

function accessFor(direction: Direction): RemoteAccess {
  return direction === 'exposed' ? 'read' : 'none';
}
