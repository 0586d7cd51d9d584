// How much of an array is staged at a time. Every rank of a group works out the same sizes.
import type { Thresholds } from '../algorithms/thresholds.js';

const LINE = 64;
/** A pipeline takes a step or two to fill, which matters less the more pieces there are. */
const PIECES = 4;

/** For a rank that has `bytes` to stage. */
export function chunkBytesOf({ minChunk, maxChunk }: Thresholds, bytes: number): number {
  return Math.min(Math.max(LINE * Math.ceil(bytes / PIECES / LINE), minChunk), maxChunk);
}

/** A chunk that has a lane for each rank. Lanes share no cache line. */
export function laneBytesOf(chunkBytes: number, ranks: number): number {
  return LINE * Math.max(1, Math.floor(chunkBytes / ranks / LINE));
}
