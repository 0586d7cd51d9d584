// The counters behind `world.stats()`.
import { DOUBLE_ZERO } from '../../base/size.js';

/** The calls that communicate. A blocking form counts as its awaited one. */
export const OPERATIONS = [
  'send',
  'recv',
  'sendrecv',
  'probe',
  'recvNew',
  'sendValue',
  'recvValue',
  'barrier',
  'broadcast',
  'reduce',
  'allreduce',
  'reduceScatter',
  'scan',
  'gather',
  'scatter',
  'allgather',
  'alltoall',
  'broadcastValue',
  'gatherValues',
  'scatterValues',
  'allgatherValues',
  'alltoallValues',
  'allreduceValue',
  'map',
  'split',
  'dup',
  'shrink',
  'createWindow',
  'put',
  'get',
  'accumulate',
  'fetchAdd',
  'compareSwap',
  'fence',
  'close',
] as const;

export type OperationName = (typeof OPERATIONS)[number];

/** What this rank's calls of one operation have come to, on all its communicators and windows. */
export interface OperationStats {
  /** How often it has been called. */
  calls: number;
  /** Sent and received. For a collective, those of this rank's larger array. */
  bytes: number;
  /** The time for which calls that have ended were pending, without the first microseconds of each. Calls can overlap. */
  waitMs: number;
}

export class Meter implements OperationStats {
  calls = DOUBLE_ZERO;
  bytes = DOUBLE_ZERO;
  waitMs = DOUBLE_ZERO;

  constructor(readonly operation: OperationName) {}

  count(bytes: number): void {
    this.calls++;
    this.bytes += bytes;
  }
}

export type Meters = Readonly<Record<OperationName, Meter>>;

export function newMeters(): Meters {
  return Object.fromEntries(OPERATIONS.map((operation) => [operation, new Meter(operation)])) as Meters;
}

export function statsOf(meters: Meters): Record<string, OperationStats> {
  const used = Object.values(meters).filter(({ calls }) => calls > 0);
  // Adding 0 turns −0 into 0.
  return Object.fromEntries(
    used.map(({ operation, calls, bytes, waitMs }) => [operation, { calls, bytes: bytes + 0, waitMs: waitMs + 0 }]),
  );
}
