// The transport's sizes, by the device and the job. Ranks may differ in them.
//
// Those for soft-RoCE were measured there. Those for a NIC are reasoned: at 200 Gb/s a round trip of 4 µs holds 100 kB,
// and a rank that stalls for 40 µs leaves ten times that waiting.
import { KiB, MiB } from '../../../base/size.js';
import { maxSendDepthOf, spinMsOf } from '../../../verbs/drivers.js';
import type { LocalPort } from '../../../verbs/port-choice.js';

export interface Tuning {
  /** The most send buffers. There are twice as many receive buffers to lend, and a window can grow to as many. */
  readonly sendBuffers: number;
  readonly sendDepth: number;
  /** The most that one work request moves, so that the completions of a long transfer show that it is not stuck. */
  readonly maxRdmaBytes: number;
  /** The depth of the UD QP's receive queue. */
  readonly datagrams: number;
  readonly spinMs: number;
}

/** Under this, memlock is better spent on the program's arrays. */
const ROOMY_BYTES = 32 * MiB;
/** A deep send queue pins 128 KiB on mlx5, for each peer. */
const MAX_DEEP_RANKS = 64;

/** A host `isCrowded` if it has more ranks than processors. This rank can pin `spareBytes`. */
export function tuningFor(
  { driver, limits }: Pick<LocalPort, 'driver' | 'limits'>,
  size: number,
  isCrowded: boolean,
  spareBytes: number,
): Tuning {
  const isWide = driver !== 'rxe' && spareBytes >= ROOMY_BYTES;
  return {
    sendBuffers: isWide ? 128 : 32,
    sendDepth: isWide && size <= MAX_DEEP_RANKS && maxSendDepthOf(driver, limits.maxQueueDepth) >= 256 ? 256 : 64,
    maxRdmaBytes: driver === 'rxe' ? 256 * KiB : MiB,
    datagrams: Math.min(Math.max(64, size), 1024, limits.maxQueueDepth),
    spinMs: spinMsOf(isCrowded ? 'rxe' : driver),
  };
}
