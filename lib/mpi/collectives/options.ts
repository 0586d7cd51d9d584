import type { WaitOptions } from '../../base/deadline.js';
import type { OperatorName } from './operators.js';

export type ElementOf<T> = T extends BigInt64Array | BigUint64Array ? bigint : number;

/** A function is called for each pair of elements, with `a` from the lower ranks. It must be associative. */
export type Op<T> = OperatorName | ((a: ElementOf<T>, b: ElementOf<T>) => ElementOf<T>);

/** A number of elements for each rank. Their blocks lie end to end, in the order of the ranks. */
export type Counts = ArrayLike<number>;

export interface BroadcastOptions extends WaitOptions {
  /** 0 if left out. */
  root?: number;
}

export interface AllreduceOptions<T> extends WaitOptions {
  /** `'sum'` if left out. */
  op?: Op<T>;
  /** Where the result goes. It replaces the input if this is left out. */
  into?: T | null;
}

export interface ReduceOptions<T> extends AllreduceOptions<T>, BroadcastOptions {}

export interface ScanOptions<T> extends AllreduceOptions<T> {
  /** Leaves each rank's own input out. Rank 0 then has no result, and its array stays as it is. */
  exclusive?: boolean;
}

export interface AllgatherOptions<T> extends WaitOptions {
  into: T;
  /** Equal if left out. */
  counts?: Counts | null;
}

export interface ReduceScatterOptions<T> extends AllgatherOptions<T> {
  /** `'sum'` if left out. */
  op?: Op<T>;
}

export interface GatherOptions<T> extends BroadcastOptions {
  /** Only the root needs it. */
  into?: T | null;
  /** Only the root needs them. Equal if left out. */
  counts?: Counts | null;
}

export interface ScatterOptions<T> extends GatherOptions<T> {
  into: T;
}

export interface AlltoallOptions<T> extends WaitOptions {
  into: T;
  /** Like `recvCounts`, equal if left out. */
  sendCounts?: Counts | null;
  recvCounts?: Counts | null;
}

export interface SplitOptions extends WaitOptions {
  /** An integer of 0 or more. With `null`, this rank joins no communicator. */
  color: number | null;
  /** An integer that orders the new ranks. Ties keep their present order. */
  key?: number;
}
