import { core } from '../../base/core-addon.js';
import { KiB, MiB, roundUp } from '../../base/size.js';
import { LINE } from '../../memory/allocator.js';
import type { Pool, Registration } from '../../memory/pool.js';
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
export interface Stock<P extends Pool = Pool> {
  readonly pool: P;
  readonly arrays: readonly Uint8Array[];
}

export function poolSizeFor(largestBuffer: number): number {
  return roundUp(largestBuffer + SLACK + SMALL_ALLOCATIONS * roundUp(SMALL_BYTES, core().pageSize), HUGE_PAGE);
}

/** Done once, since allocating large arrays between batches would start the collector during them. */
export function stockUp<P extends Pool>(pool: P, largestBuffer: number): Stock<P> {
  const sizes = [largestBuffer + SLACK, ...new Array<number>(SMALL_ALLOCATIONS).fill(SMALL_BYTES)];
  return { pool, arrays: sizes.map((bytes) => pool.allocUnsafe(Uint8Array, bytes)) };
}

/** Different buffers, spread over all the allocations that are large enough. */
function buffersOf({ arrays }: Stock, bytes: number): Uint8Array[] {
  const roomy = arrays.filter(({ length }) => length >= bytes + SLACK);
  return Array.from({ length: BUFFERS }, (_, i) => roomy[i % roomy.length].subarray(i * LINE, i * LINE + bytes));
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

export function addressSampler(stock: Stock, bytes: number): Sampler {
  const addresses = Float64Array.from(buffersOf(stock, bytes), (view) => core().addressOf(view));
  return () => timePasses((results) => registerAddresses(stock.pool, addresses, bytes, results));
}

/** Times subarrays, which are the slowest kind of view. */
export function viewSampler(stock: Stock, bytes: number): Sampler {
  const views = buffersOf(stock, bytes);
  return () => timePasses((results) => registerViews(stock.pool, views, results));
}
