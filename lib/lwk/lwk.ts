import { integer, knownOptions } from '../base/arguments.js';
import { Deadline, deadlineOf, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { native } from '../base/errors.js';
import { yielding } from '../base/progress.js';
import type { Extent } from '../memory/extent.js';
import type { Heap, PoolStats } from '../memory/heap.js';
import { type Mapping, Pool, type Registration } from '../memory/pool.js';
import type { LwkBacking } from './backing.js';
import { Files, type OpenFlags, parseOpenFlags } from './files.js';
import type { OffloadCounters } from './offloader.js';

export interface LwkStats extends PoolStats, OffloadCounters {
  /** How many mappings have been unmapped. */
  unmaps: number;
  /** Merged ranges that wait for the next offloaded call. */
  pendingUnmaps: number;
  /** Pages that the proxy has faulted into its pseudo mapping. */
  pseudoFaults: number;
}

/** A physically contiguous part of the partition. */
export interface PhysicalRegion {
  /** Where it begins in the partition, in bytes. */
  offset: number;
  /** Its size in bytes. */
  length: number;
  /** Shown to root alone. */
  physicalAddress: number | undefined;
}

export interface FileOptions extends WaitOptions {
  /** In the file. If left out, the call takes the descriptor's position and moves it. */
  position?: number;
}

/** A pool as the paper builds it: its proxy alone maps and registers the partition, and runs its file calls. */
export class Lwk extends Pool {
  /** The proxy's process id. */
  readonly proxyPid: number;
  /** @internal */
  readonly backing: LwkBacking;
  readonly #files: Files;
  #pseudoFaults = 0;

  /** @internal */
  constructor(heap: Heap, backing: LwkBacking, detachOnFree: boolean, onClose: () => void) {
    super(heap, detachOnFree, onClose);
    this.proxyPid = backing.offloader.pid;
    this.backing = backing;
    this.#files = new Files(heap, backing.offloader);
  }

  get physicalRegions(): PhysicalRegion[] {
    if (this.heap.closed) return [];
    const table = native(() => this.backing.partition.regions());
    return Array.from({ length: table.length / 3 }, (_, row) => ({
      offset: table[3 * row],
      length: table[3 * row + 1],
      physicalAddress: table[3 * row + 2] || undefined,
    }));
  }

  /** Has the proxy open a file, and resolves with a descriptor for `read`, `write` and `closeFile`. */
  open(path: string, flags: OpenFlags = 'r', mode: number = 0o666, options?: WaitOptions): Promise<number> {
    return yielding(() =>
      this.#files.open(path, parseOpenFlags(flags), integer('mode', mode, 0, 0o7777), deadlineOf('open', options)),
    );
  }

  /** Resolves with the bytes read, which are fewer at the end of the file. LWK memory is filled without a copy. */
  read(fd: number, buffer: ArrayBufferView | Mapping, options?: FileOptions): Promise<number> {
    return yielding(() => this.#files.transfer('read', fd, buffer, ...parseFileOptions('read', options)));
  }

  /** Writes all of `buffer`, and resolves with its size. */
  write(fd: number, buffer: ArrayBufferView | Mapping, options?: FileOptions): Promise<number> {
    return yielding(() => this.#files.transfer('write', fd, buffer, ...parseFileOptions('write', options)));
  }

  /** A timeout or an abort ends only the wait: the descriptor is still closed once its calls are done. */
  closeFile(fd: number, options?: WaitOptions): Promise<void> {
    return yielding(() => this.#files.close(fd, deadlineOf('closeFile', options)));
  }

  override stats(): LwkStats {
    const stats = super.stats();
    const { offloader, partition, unmaps } = this.backing;
    if (!this.heap.closed) this.#pseudoFaults = native(() => partition.pseudoFaults());
    const pendingUnmaps = offloader.unmaps.length;
    return { ...stats, ...offloader.counters, unmaps, pendingUnmaps, pseudoFaults: this.#pseudoFaults };
  }

  /** As a pool's, and it rejects the file calls that are pending. It resolves once the proxy has ended. */
  override close(): Promise<void> {
    super.close();
    return yielding(() => this.backing.offloader.ended);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** The paper's baseline: each registration is a real one, made by the proxy. */
export class OffloadingLwk extends Lwk {
  override deregister(registration: Registration): void {
    super.deregister(registration);
    const extent = this.heap.find(integer('registration.remoteAddress', registration.remoteAddress, 0));
    if (extent !== undefined) this.backing.keys?.drop(extent, registration.lkey);
  }

  /** @internal */
  protected override keysFor(extent: Extent, start: number, length: number): Registration {
    const { keys, remoteAccess } = this.backing;
    const remoteAddress = extent.address + (length === 0 ? 0 : start);
    const { lkey = 0, rkey = 0 } = keys?.keep(extent, remoteAddress, Math.max(length, 1), remoteAccess) ?? {};
    extent.published = true;
    return { lkey, rkey, offset: 0, remoteAddress, length };
  }
}

function parseFileOptions(caller: string, options: FileOptions | undefined): [number, Deadline | undefined] {
  const given = knownOptions(caller, options, ['position', ...WAIT_OPTIONS]);
  const { position } = given;
  return [position === undefined ? -1 : integer('position', position, 0, 2 ** 52), Deadline.of(caller, given)];
}
