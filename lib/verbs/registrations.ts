import { core } from '../base/core-addon.js';
import { hasCode, RdmaError } from '../base/errors.js';
import { Timer } from '../base/event-loop.js';
import { MiB, roundDown, roundUp } from '../base/size.js';
import type { RemoteAccess } from '../memory/backing.js';
import { tooLargeForRegion } from '../memory/heap.js';
import type { RegionRegistrar } from '../memory/memfd-backing.js';
import type { Span } from '../memory/span.js';
import { bufferOf, byteLengthOf, byteOffsetOf, extentOf } from '../memory/views.js';
import { type NativeContext, type NativeMemoryRegion, verbs } from './addon.js';
import type { DeviceStats } from './counters.js';
import { type Driver, nicAddressAlignment } from './drivers.js';
import { pinning, readMemlock } from './memlock.js';
import { accessFlags, type KeyIssuer, Mr, RELAXED_ORDERING } from './mr.js';
import type { LocalPort } from './port-choice.js';

// The lazy queue keeps dead pages pinned, so it is short in count, bytes and time.
const MAX_PENDING = 32;
const MAX_PENDING_BYTES = 64 * MiB;
const PENDING_MS = 20;

/** Those whose lazy queues are not empty. The memlock limit is the process's, so one device's queue can starve another. */
const withPending = new Set<Registrations>();
let turnover = 0;

function flushAll(): void {
  for (const registrations of withPending) registrations.flush();
}

/** If the limit refuses the verb, it is tried again without the lazy queues. */
function pinWithRetry<T>(what: string, bytes: number, call: () => T): T {
  try {
    return pinning(what, bytes, call);
  } catch (thrown) {
    if (withPending.size === 0 || !hasCode(thrown, 'ERR_MEMLOCK')) throw thrown;
    flushAll();
    return pinning(what, bytes, call);
  }
}

interface RegisterOptions {
  readonly nicAddress?: number;
  readonly relaxed?: boolean;
  readonly forOneOperation?: boolean;
}

/** The registration of one view. */
export interface ViewKey {
  readonly key: Mr;
  readonly region: NativeMemoryRegion;
}

function ownerOf(view: ArrayBufferView): object {
  return extentOf(view) ?? bufferOf(view);
}

/** Every `ibv_reg_mr` of one device, and the lazy queue of its deregistrations. */
export class Registrations implements RegionRegistrar {
  readonly regionLimit: number;
  readonly #context: NativeContext;
  readonly #atomics: boolean;
  readonly #driver: Driver;
  readonly #issuer: KeyIssuer;
  readonly #counters: DeviceStats;
  /** By extent or buffer, and never by address, which may change hands. */
  readonly #kept = new WeakMap<object, Set<ViewKey>>();
  #pending: Mr[] = [];
  #pendingBytes = 0;
  readonly #timer = new Timer(() => this.flush(), 'background');

  constructor(context: NativeContext, { limits, driver }: LocalPort, issuer: KeyIssuer, counters: DeviceStats) {
    this.regionLimit = limits.regionLimit;
    this.#context = context;
    this.#atomics = limits.atomics;
    this.#driver = driver;
    this.#issuer = issuer;
    this.#counters = counters;
  }

  /** The other half of the limit is for transfers and connections. */
  spareBytes(): number {
    const { limit, pinned, exempt } = readMemlock();
    return exempt ? Number.POSITIVE_INFINITY : Math.max(0, limit / 2 - pinned);
  }

  mayPin(bytes: number): boolean {
    const { limit, pinned, exempt } = readMemlock();
    return exempt || pinned + bytes <= limit;
  }

  /** The bytes that the process has pinned and unpinned so far, added up, without the buffers of single operations. */
  get turnover(): number {
    return turnover;
  }

  /** What the process can still pin. It empties the lazy queues, whose pages would count otherwise. */
  reclaimFreeBytes(): number {
    flushAll();
    const { limit, pinned, exempt } = readMemlock();
    return exempt ? Number.POSITIVE_INFINITY : Math.max(0, limit - pinned);
  }

  registerRange(address: number, bytes: number, access: RemoteAccess, relaxed: boolean = false): Mr {
    return this.#register('a pool region', address, address, bytes, access, { relaxed }).key;
  }

  /** For the transport's own buffers. */
  registerSlab(address: number, bytes: number): Mr {
    return this.#register('message buffers', address, address, bytes, 'none').key;
  }

  registerGrant(address: number, bytes: number, access: RemoteAccess): Mr {
    const nicAddress = this.freshNicAddress(address, bytes);
    return this.#register('a grant', address, address, bytes, access, { nicAddress }).key;
  }

  /**
   * A NIC address for the range that this process has never used. A NIC may give a revoked key to a later registration,
   * so it is the address that keeps a stale peer out.
   */
  freshNicAddress(address: number, bytes: number): number {
    const start = verbs().takeNicAddresses(address, bytes, nicAddressAlignment(this.#driver));
    if (start !== undefined) return start;
    throw new RdmaError(
      'ERR_TOO_LARGE',
      'This process has made so many grants and windows that it has no unused NIC addresses left. Restart it, and ' +
        'keep them open for longer.',
    );
  }

  registerView(view: ArrayBufferView, access: RemoteAccess): ViewKey {
    return this.#register('a buffer', view, core().addressOf(view), byteLengthOf(view), access);
  }

  /** For one operation. Pool memory must stay pinned, and a view must still hold the span. */
  registerSpan(span: Span, access: RemoteAccess): ViewKey {
    const { base, offset, bytes } = span;
    const target =
      typeof base === 'number' ? base + offset : new Uint8Array(bufferOf(base), byteOffsetOf(base) + offset, bytes);
    const address = typeof target === 'number' ? target : core().addressOf(target);
    return this.#register('a buffer', target, address, bytes, access, { forOneOperation: true });
  }

  /** Lets operations on the view use this registration, until the returned function is called. */
  share(view: ArrayBufferView, registered: ViewKey): () => void {
    const owner = ownerOf(view);
    const keys = this.#kept.get(owner) ?? new Set();
    this.#kept.set(owner, keys.add(registered));
    return () => keys.delete(registered);
  }

  /** A shared registration that covers the span, and that a peer may read if `forPeer`. */
  findShared(span: Span, forPeer: boolean): Mr | undefined {
    const { base, bytes } = span;
    const owner = typeof base === 'number' ? span.extent : ownerOf(base);
    const keys = owner && this.#kept.get(owner);
    if (keys === undefined) return undefined;
    const address = span.address();
    for (const { key, region } of keys) {
      const covers = address >= region.address && address + bytes <= region.address + region.length;
      if (covers && !(forPeer && key.access === 'none')) return key;
    }
    return undefined;
  }

  /** Ends a registration that no work request will name again: at once if a peer could use it, and otherwise soon. */
  retire({ key, region }: ViewKey): void {
    if (key.access !== 'none') {
      key.close();
      return;
    }
    region.releaseView();
    this.#counters.pendingDeregistrations = this.#pending.push(key);
    this.#pendingBytes += region.length;
    withPending.add(this);
    if (this.#pending.length >= MAX_PENDING || this.#pendingBytes > MAX_PENDING_BYTES) this.flush();
    else if (!this.#timer.isRunning) this.#timer.start(PENDING_MS);
  }

  flush(): void {
    this.#timer.stop();
    withPending.delete(this);
    for (const key of this.#pending) key.close();
    this.#pending = [];
    this.#pendingBytes = 0;
    this.#counters.pendingDeregistrations = 0;
  }

  /** Runs a verb that pins memory for longer than one operation. */
  pin<T>(what: string, bytes: number, call: () => T): T {
    const made = pinWithRetry(what, bytes, call);
    turnover += bytes;
    return made;
  }

  #register(
    what: string,
    target: ArrayBufferView | number,
    address: number,
    bytes: number,
    access: RemoteAccess,
    { nicAddress, relaxed, forOneOperation }: RegisterOptions = {},
  ): ViewKey {
    const { pageSize } = core();
    const pinned = roundUp(address + bytes, pageSize) - roundDown(address, pageSize);
    if (pinned > this.regionLimit) throw tooLargeForRegion(bytes, this.regionLimit);
    const flags = accessFlags(access, this.#atomics) | (relaxed ? RELAXED_ORDERING : 0);
    const create = (): NativeMemoryRegion =>
      new (verbs().MemoryRegion)(this.#context, flags, target, bytes, nicAddress);
    const region = forOneOperation ? pinWithRetry(what, pinned, create) : this.pin(what, pinned, create);
    this.#counters.registrations++;
    const key = new Mr(this.#issuer, access, region.lkey, region.rkey, nicAddress ?? region.address, () => {
      region.close();
      if (!forOneOperation) turnover += pinned;
      this.#counters.deregistrations++;
    });
    return { key, region };
  }
}
