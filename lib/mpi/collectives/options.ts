import type { WaitOptions } from '../../base/deadline.js';
import type { OperatorName } from './operators.js';

export type ElementOf<T> = T extends BigInt64Array | BigUint64Array ? bigint : number;

/** A function is called for each pair of elements, with `a` from the lower ranks. It must be associative. */
export type Op<T> = OperatorName | ((a: ElementOf<T>, b: ElementOf<T>) => ElementOf<T>);

/** A number of elements for each rank. Their blocks lie end to end, in the order of the ranks. */
export type Counts = ArrayLike<number>;

export interface BroadcastOptions extends WaitOptions {
  /** The one rank that sends to all the others, or in a gather or reduce, that receives from them. 0 if left out. */
  root?: number;
}

export interface AllreduceOptions<T> extends WaitOptions {
  /** How two elements are combined. `'sum'` if left out. */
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
  /** Where the buffers of all the ranks go, end to end. */
  into: T;
  /** How many elements each rank gives. All give as many as this one if left out. */
  counts?: Counts | null;
}

export interface ReduceScatterOptions<T> extends AllgatherOptions<T> {
  /** Where this rank's block of the result goes. */
  into: T;
  /** How many elements of the result each rank gets. All get as many if left out. */
  counts?: Counts | null;
  /** How two elements are combined. `'sum'` if left out. */
  op?: Op<T>;
}

export interface GatherOptions<T> extends BroadcastOptions {
  /** Where the buffers of all the ranks go, end to end. Only the root needs it. */
  into?: T | null;
  /** How many elements each rank gives. Only the root needs them, and only if they differ. */
  counts?: Counts | null;
}

export interface ScatterOptions<T> extends GatherOptions<T> {
  /** Where this rank's block goes. Every rank needs it, the root too. */
  into: T;
  /** How many elements each rank gets. Only the root needs them, and only if they differ. */
  counts?: Counts | null;
}

export interface AlltoallOptions<T> extends WaitOptions {
  /** Where the blocks from all the ranks go, end to end. */
  into: T;
  /** How many elements this rank sends to each. Its buffer is divided evenly if left out. */
  sendCounts?: Counts | null;
  /** How many elements this rank gets from each. `into` is divided evenly if left out. */
  recvCounts?: Counts | null;
}

export interface AllreduceValueOptions<T> extends WaitOptions {
  /**
   * How two values are combined. A name takes numbers or bigints, and is `'sum'` if left out. A function takes any values: each
   * rank calls it on those of all the ranks, from the first to the last.
   */
  op?: OperatorName | ((a: T, b: T) => T);
}

export interface SplitOptions extends WaitOptions {
  /** Ranks that give the same integer, of 0 or more, share a communicator. With `null`, this rank joins none. */
  color: number | null;
  /** An integer that orders the new ranks. Ties keep their present order. */
  key?: number;
}
