// One timed batch of each variant of `bench reg`, and the pools that they run on.
import { type AddressRange, core } from '../../base/core-addon.js';
import { native } from '../../base/errors.js';
import { KiB, MiB, roundUp } from '../../base/size.js';
import type { Lwk } from '../../lwk/lwk.js';
import { LINE } from '../../memory/allocator.js';
import type { Pool, Registration } from '../../memory/pool.js';
import { verbs } from '../../verbs/addon.js';
import { Device } from '../../verbs/device.js';
import { accessFlags } from '../../verbs/mr.js';
import { batchOf, mapBatch, unmapBatch, withOffloads } from '../batch.js';
import { type Fitted, fitLargest } from '../fit.js';
import type { Sampler } from '../measure.js';
import { timeNs } from '../statistics.js';

const BUFFERS = 256;
const PASSES = 32;
/** Lets every buffer start on a line of its own, even if they all share one allocation. */
const SLACK = BUFFERS * LINE;
const SMALL_ALLOCATIONS = 48;
const SMALL_BYTES = 4 * KiB + SLACK;
const HUGE_PAGE = 2 * MiB;

/** A pool, and the allocations that every size shares. */
export interface PoolArrays<P extends Pool = Pool> {
  readonly pool: P;
  readonly arrays: readonly Uint8Array[];
}

export function poolSizeFor(largestBuffer: number): number {
  return roundUp(largestBuffer + SLACK + SMALL_ALLOCATIONS * roundUp(SMALL_BYTES, core().pageSize), HUGE_PAGE);
}

/** Done once, since allocating large arrays between batches would start the collector during them. */
export function allocateArrays<P extends Pool>(pool: P, largestBuffer: number): PoolArrays<P> {
  const sizes = [largestBuffer + SLACK, ...new Array<number>(SMALL_ALLOCATIONS).fill(SMALL_BYTES)];
  return { pool, arrays: sizes.map((bytes) => pool.allocUnsafe(Uint8Array, bytes)) };
}

/** Different buffers, spread over all the allocations that are large enough. */
function buffersOf({ arrays }: PoolArrays, bytes: number): Uint8Array[] {
  const largeEnough = arrays.filter(({ length }) => length >= bytes + SLACK);
  return Array.from({ length: BUFFERS }, (_, i) =>
    largeEnough[i % largeEnough.length].subarray(i * LINE, i * LINE + bytes),
  );
}

/** `pass` stores each result whole, so that the compiler can drop neither the work nor the object. */
function timePasses(pass: (results: Registration[]) => void): number {
  const results = new Array<Registration>(BUFFERS);
  const ns = timeNs(() => {
    for (let i = 0; i < PASSES; i++) pass(results);
  });
  return ns / (PASSES * BUFFERS);
}

function registerAddresses(pool: Pool, addresses: Float64Array, bytes: number, results: Registration[]): void {
  for (let i = 0; i < addresses.length; i++) results[i] = pool.register(addresses[i], bytes);
}

function registerViews(pool: Pool, views: Uint8Array[], results: Registration[]): void {
  for (let i = 0; i < views.length; i++) results[i] = pool.register(views[i]);
}

export function addressSampler(allocated: PoolArrays, bytes: number): Sampler {
  const addresses = Float64Array.from(buffersOf(allocated, bytes), (view) => core().addressOf(view));
  return () => timePasses((results) => registerAddresses(allocated.pool, addresses, bytes, results));
}

/** Times subarrays, which are the slowest kind of view. */
export function viewSampler(allocated: PoolArrays, bytes: number): Sampler {
  const views = buffersOf(allocated, bytes);
  return () => timePasses((results) => registerViews(allocated.pool, views, results));
}

/** The largest pool that the host allows for a run's sizes, and what it cost to make. */
export class SizedPool<P extends Pool = Pool> {
  private constructor(
    readonly holding: Fitted<PoolArrays<P>>,
    readonly cost: { bytes: number; ns: number } | undefined,
  ) {}

  static async open<P extends Pool>(
    sizes: readonly number[],
    create: (size: number) => P | Promise<P>,
  ): Promise<SizedPool<P>> {
    let cost: SizedPool['cost'];
    const holding = await fitLargest(sizes, async (largest) => {
      const size = poolSizeFor(largest);
      const start = process.hrtime.bigint();
      const pool = await create(size);
      const ns = Number(process.hrtime.bigint() - start);
      try {
        const allocated = allocateArrays(pool, largest);
        cost = { bytes: size, ns };
        return allocated;
      } catch (thrown) {
        await pool.close();
        throw thrown;
      }
    });
    return new SizedPool(holding, cost);
  }
}

const GRANTS = 16;

/** Times a grant and its revocation together. */
export function grantSampler({ pool, arrays }: PoolArrays, bytes: number): Sampler {
  const view = arrays[0].subarray(0, bytes);
  const grantAll = (): void => {
    for (let i = 0; i < GRANTS; i++) pool.grant(view, { remoteAccess: 'read-write' }).close();
  };
  return () => timeNs(grantAll) / GRANTS;
}

/** Each batch gets new mappings, which the proxy has yet to fault in. `lwk` must offload its registrations. */
export function offloadedSampler(lwk: Lwk, bytes: number): Sampler {
  return () => {
    const mappings = mapBatch(lwk, bytes);
    const registerAll = (): void => {
      for (const { address } of mappings) lwk.register(address, bytes);
    };
    try {
      return withOffloads(lwk, mappings.length, () => timeNs(registerAll)) / mappings.length;
    } finally {
      unmapBatch(lwk, mappings);
    }
  };
}

export function preregisteredLwkSampler(allocated: PoolArrays<Lwk>, bytes: number): Sampler {
  const sampler = addressSampler(allocated, bytes);
  return () => withOffloads(allocated.pool, 0, sampler);
}

type Register = (address: number, bytes: number) => { close(): void };

/** The baselines' `ibv_reg_mr`, without the bookkeeping of `registerMemory`, which would slow them. */
export function bareRegister(device: Device): Register {
  const { native: context, local, registrations } = Device.contextOf(device);
  const access = accessFlags('read-write', local.limits.atomics);
  const { MemoryRegion } = verbs();
  return (address, bytes) =>
    registrations.pin('a buffer', bytes, () => new MemoryRegion(context, access, address, bytes));
}

/** With `touched`, the pages are present beforehand. Without, each batch gets pages that were never faulted in. */
export function linuxSampler(register: Register, bytes: number, touched: boolean): Sampler {
  const { count, stride } = batchOf(bytes);
  const span = count * stride;
  const range: AddressRange = native(() => new (core().AddressRange)(span));
  const mapFresh = (): void => native(() => range.mapAnonymous(range.address, span));
  if (touched) {
    mapFresh();
    core().zero(range.address, span);
  }

  return () => {
    if (!touched) mapFresh();
    const { address } = range;
    const regions: ReturnType<Register>[] = [];
    try {
      const ns = timeNs(() => {
        for (let i = 0; i < count; i++) regions.push(register(address + i * stride, bytes));
      });
      return ns / count;
    } finally {
      for (const region of regions) region.close();
    }
  };
}
