// Where one algorithm gives way to another. All the ranks of a job must have the same values.
import { KiB } from '../../../base/size.js';

export const THRESHOLDS = {
  /** From this many bytes, an allreduce shares the work out instead of doing all of it on every rank. */
  largeAllreduce: 32 * KiB,
  /** From this many bytes for each rank, a ring serves a number of ranks that is no power of two. */
  ringBlock: 32 * KiB,
  /** From this many bytes for each rank, ranks of one host reduce straight from each other's arrays. */
  sharedBlock: 16 * KiB,
  /** From this many bytes for each rank, a broadcast is a scatter and an allgather. */
  broadcastBlock: 64 * KiB,
  /** Data to be reduced travels in pieces of this many bytes, so that one is reduced while the next arrives. */
  segment: 256 * KiB,
  /** How many peers a gather, scatter or alltoall deals with at once. */
  window: 32,
  /** Scratch of up to this many bytes is kept for the next call. */
  keptScratch: 4 * KiB,
};

/** In elements. */
export function segmentOf(elementBytes: number): number {
  return Math.ceil(THRESHOLDS.segment / elementBytes);
}
