import { core } from '../base/core-addon.js';
import { MiB, roundUp } from '../base/size.js';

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
