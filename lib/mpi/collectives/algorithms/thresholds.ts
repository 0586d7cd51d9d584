import { KiB } from '../../../base/size.js';

/** Where one algorithm gives way to another. All the ranks of a job must have the same values. */
export interface Thresholds {
  /** From this many bytes, an allreduce divides the work among the ranks instead of doing all of it on each. */
  readonly largeAllreduce: number;
  /** From this many bytes for each rank, an allreduce uses a ring if the number of ranks is no power of two. */
  readonly ringBlock: number;
  /** From this many bytes for each rank, ranks of one host reduce straight from each other's arrays. */
  readonly sharedBlock: number;
  /** From this many bytes for each rank, a broadcast is a scatter and an allgather. */
  readonly broadcastBlock: number;
  /** Data to be reduced travels in segments of this many bytes, so that one is reduced while the next arrives. */
  readonly segment: number;
  /** How many peers a gather, scatter or alltoall deals with at once. */
  readonly window: number;
  /** Scratch of up to this many bytes is kept for the next call. */
  readonly keptScratch: number;
}

export const THRESHOLDS: Thresholds = {
  largeAllreduce: 32 * KiB,
  ringBlock: 32 * KiB,
  sharedBlock: 16 * KiB,
  broadcastBlock: 64 * KiB,
  segment: 256 * KiB,
  window: 32,
  keptScratch: 4 * KiB,
};
