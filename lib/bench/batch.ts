// How many buffers are timed together, and their memory in an LWK.
import { core } from '../base/core-addon.js';
import { MiB, roundUp } from '../base/size.js';
import { bootLwk, type LwkOptions } from '../lwk/boot.js';
import type { Lwk } from '../lwk/lwk.js';
import type { Mapping } from '../memory/pool.js';
import { type Fitted, fitLargest } from './fit.js';

// A batch may be pinned all at once, so it has to stay well within a common memlock limit.
const BATCH_BYTES = MiB;
const MAX_BATCH = 32;

/** How many buffers of a size make a batch, and the whole pages that each takes. */
export function batchOf(bytes: number): { count: number; stride: number } {
  const stride = roundUp(bytes, core().pageSize);
  return { count: Math.min(MAX_BATCH, Math.ceil(BATCH_BYTES / stride)), stride };
}

/** Enough for a batch of any size up to this one. */
export function roomForBatch(largestBuffer: number): number {
  return roundUp(largestBuffer, 2 * BATCH_BYTES);
}

/** Each buffer costs several round trips to the proxy, most of them untimed. */
const MAX_MAPPINGS = 8;

/** One LWK with room for a batch of each size that the host allows. */
export function bootForBatches(sizes: readonly number[], options: Omit<LwkOptions, 'size'>): Promise<Fitted<Lwk>> {
  return fitLargest(sizes, (largest) => bootLwk({ ...options, size: roomForBatch(largest) }));
}

/** Maps all of a batch, or none of it. */
export function mapBatch(lwk: Lwk, bytes: number): Mapping[] {
  const count = Math.min(MAX_MAPPINGS, batchOf(bytes).count);
  const mappings: Mapping[] = [];
  try {
    while (mappings.length < count) mappings.push(lwk.map(bytes));
  } catch (thrown) {
    unmapBatch(lwk, mappings);
    throw thrown;
  }
  return mappings;
}

export function unmapBatch(lwk: Lwk, mappings: readonly Mapping[]): void {
  for (const { address } of mappings) lwk.unmap(address);
}

/** Runs `timed`, and ends the benchmark unless the LWK counted just so many offloads: its label would be false. */
export function withOffloads<T>(lwk: Lwk, expected: number, timed: () => T): T {
  // Unlike `stats`, this makes no system call that would disturb the batch.
  const { counters } = lwk.backing.offloader;
  const before = counters.offloads;
  const result = timed();
  const made = counters.offloads - before;
  if (made !== expected) throw new Error(`A timed batch made ${made} offloaded calls instead of ${expected}.`);
  return result;
}
