import { constants } from 'node:os';
import { type AddressRange, core } from '../base/core-addon.js';
import { native, RdmaError, toRdmaError } from '../base/errors.js';
import { formatSize, GiB } from '../base/size.js';
import type { Backing, Key, Placement, Region, RemoteAccess } from '../memory/backing.js';
import type { DeviceContext } from '../verbs/device-context.js';
import { lwkAddon, type NativePartition } from './addon.js';
import { AddressZone } from './address-zone.js';
import { releaseMapping, reserveMapping, tooManyMappings } from './mapping-budget.js';
import { explainPartition } from './module-errors.js';
import { Offloader } from './offloader.js';
import { ProxyKeys } from './proxy-keys.js';

export interface LwkSettings {
  readonly size: number;
  readonly remoteAccess: RemoteAccess;
  readonly registration: 'preregistered' | 'offloaded';
  readonly unmap: 'lazy' | 'eager';
}

/** Room for fragments, and to keep freed arrays' addresses in quarantine. */
function zoneBytes(size: number): number {
  return Math.max(GiB, 4 * size);
}

/** The LWK's memory: a partition of the module's, of which the program maps only what it has allocated. */
export class LwkBacking implements Backing {
  readonly range: AddressRange;
  readonly span: number;
  readonly regionLimit: number;
  readonly wholePagesOnly = true;
  readonly remoteAccess: RemoteAccess;
  readonly settings: LwkSettings;
  readonly partition: NativePartition;
  readonly offloader: Offloader;
  /** Missing without a device. */
  readonly keys: ProxyKeys | undefined;
  unmaps = 0;

  // An address that has had an ArrayBuffer is never unmapped, since a pending zlib call may still use it.
  readonly #arrays: AddressZone;
  readonly #mappings: AddressZone;
  readonly #regions: Region[] = [];
  #closed = false;

  constructor(settings: LwkSettings, context: DeviceContext | undefined) {
    const zone = zoneBytes(settings.size);
    this.settings = settings;
    this.span = 2 * zone;
    this.regionLimit = context?.local.limits.regionLimit ?? settings.size;
    this.remoteAccess = settings.remoteAccess;
    const { Partition } = lwkAddon();
    this.range = native(() => new (core().AddressRange)(this.span));
    this.#arrays = new AddressZone(this.range.address, zone, 'last');
    this.#mappings = new AddressZone(this.range.address + zone, zone, 'first');
    let partition: NativePartition | undefined;
    try {
      partition = new Partition(settings.size, this.range.address, this.span);
      this.offloader = new Offloader(partition, context?.native);
    } catch (thrown) {
      this.range.close();
      partition?.close();
      throw partition === undefined ? explainPartition(settings.size, thrown) : thrown;
    }
    this.partition = partition;
    this.keys = context && new ProxyKeys(context, this.offloader);
  }

  /** Has the proxy map the whole partition and register it. */
  async boot(): Promise<void> {
    const { size, registration } = this.settings;
    const [start] = await this.offloader.call(['mmap', this.range.address, this.span, size]);
    for (let offset = 0; offset < size; offset += this.regionLimit) {
      const length = Math.min(size - offset, this.regionLimit);
      const keys = registration === 'preregistered' ? this.keys : undefined;
      const key = await keys?.registerRegion(start + offset, length, this.remoteAccess);
      const { lkey = 0, rkey = 0, nicAddress = 0 } = key ?? {};
      this.#regions.push({ index: this.#regions.length, length, hugePages: false, key, lkey, rkey, nicAddress });
    }
  }

  addRegion(index: number): Region {
    return this.#regions[index];
  }

  attach(region: Region, offset: number, bytes: number, forArray: boolean): number {
    // A dead proxy's keys may still open memory that was freed.
    this.offloader.requireAlive();
    const zone = forArray ? this.#arrays : this.#mappings;
    reserveMapping();
    const address = zone.take(bytes);
    try {
      if (address === undefined) throw noAddresses(bytes);
      this.partition.map(address, bytes, region.index * this.regionLimit + offset);
      return address;
    } catch (thrown) {
      releaseMapping();
      // A failed mmap may have left a hole.
      if (address !== undefined) this.#releaseAddresses(address, bytes);
      const error = toRdmaError(thrown);
      throw error.errno === constants.errno.ENOMEM ? tooManyMappings() : error;
    }
  }

  detach(placement: Placement): void {
    const { address, bytes } = placement;
    this.keys?.dropAll(placement);
    this.#releaseAddresses(address, bytes);
    releaseMapping();
    this.unmaps++;
    this.offloader.unmaps.add(address, bytes);
    if (this.settings.unmap === 'eager') this.#flushUnmaps();
  }

  grant(address: number, bytes: number, access: RemoteAccess): Key | undefined {
    return this.keys?.grant(address, bytes, access);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.keys?.close();
    this.offloader.stop();
    // A collective may still be about to touch its scratch.
    native(() => this.range.mapAnonymous(this.#mappings.start, this.#mappings.bytes));
    this.partition.close();
  }

  #releaseAddresses(address: number, bytes: number): void {
    const zone = this.#arrays.holds(address) ? this.#arrays : this.#mappings;
    native(() => (zone === this.#arrays ? this.range.mapAnonymous(address, bytes) : this.range.unmap(address, bytes)));
    zone.release(address);
  }

  #flushUnmaps(): void {
    try {
      this.offloader.callSync(['nothing', 0, 0]);
    } catch {
      // The range stays in the queue for the next call, and a dead proxy has nothing to forget.
    }
  }
}

function noAddresses(bytes: number): RdmaError {
  return new RdmaError(
    'ERR_POOL_FULL',
    `The LWK's addresses are too fragmented for ${formatSize(bytes)}. Free some buffers, or boot a larger LWK.`,
  );
}
