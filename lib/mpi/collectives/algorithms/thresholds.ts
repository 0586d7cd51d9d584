import { KiB, MiB } from '../../../base/size.js';

/** Where one algorithm gives way to another, in bytes. All the ranks of a job must have the same values. */
export interface Thresholds {
  // By messages.
  /** From here, an allreduce divides the work among the ranks instead of doing all of it on each. */
  readonly largeAllreduce: number;
  /** Two ranks send no less by dividing it, so they wait until here too. */
  readonly largePairAllreduce: number;
  /** From this much for each rank, an allreduce uses a ring if the number of ranks is no power of two. */
  readonly ringBlock: number;
  /** From this much for each rank, a broadcast is a scatter and an allgather. */
  readonly broadcastBlock: number;
  /** Data to be reduced travels in segments of this size, so that one is reduced while the next arrives. */
  readonly segment: number;
  /** How many peers a gather, scatter or alltoall deals with at once. */
  readonly window: number;
  /** Scratch of up to this size is kept for the next call. */
  readonly keptScratch: number;
  /** A reduction that would need more scratch than this takes its array a slice at a time. */
  readonly maxScratch: number;

  // In shared memory.
  /** The most ranks that read each other's flags. A host with more counts as several. At most 32. */
  readonly sharedRanks: number;
  /** Up to here, an array from the pool is copied with its header, and so is an ordinary one. At most 32 KiB. */
  readonly eagerPool: number;
  readonly eagerOrdinary: number;
  /** The least and the most that a rank stages in one step of a pipeline. At most 128 KiB. */
  readonly minChunk: number;
  readonly maxChunk: number;
  /** What a rank copies or reduces between two polls, where nothing is staged. */
  readonly slice: number;
  /** The least share of an array that a rank takes across the network. */
  readonly lane: number;
}

export const THRESHOLDS: Thresholds = {
  largeAllreduce: 32 * KiB,
  largePairAllreduce: 0,
  ringBlock: 32 * KiB,
  broadcastBlock: 64 * KiB,
  segment: MiB,
  window: 32,
  keptScratch: 4 * KiB,
  maxScratch: 2 * MiB,
  sharedRanks: 32,
  eagerPool: 16 * KiB,
  eagerOrdinary: 32 * KiB,
  minChunk: 64 * KiB,
  maxChunk: 128 * KiB,
  slice: MiB,
  lane: 16 * KiB,
};

/** For a job in which any two ranks use TCP, where a round costs more than reducing many pages does. */
export const TCP_THRESHOLDS: Thresholds = { ...THRESHOLDS, largePairAllreduce: 512 * KiB };
