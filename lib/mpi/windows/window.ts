import { bits64, integer, invalid, knownOptions, oneOf } from '../../base/arguments.js';
import { Deadline, deadlineOf, WAIT_OPTIONS, type WaitOptions } from '../../base/deadline.js';
import { withCallerStack } from '../../base/errors.js';
import { yielding } from '../../base/progress.js';
import { Span } from '../../memory/span.js';
import { OPERATOR_NAMES, type OperatorName, operatorOf } from '../collectives/operators.js';
import { locate } from './exposure.js';
import { isAtomic, type Operation, WORD_BYTES } from './routes.js';
import type { WindowState } from './state.js';

export interface AccessOptions extends WaitOptions {
  /** Where the access begins, in elements of the target's array. 0 if left out. */
  offset?: number;
}

export interface PutOptions extends AccessOptions {
  /** The rank whose array is written. With `null`, nothing is. */
  to: number | null;
}

export interface GetOptions extends AccessOptions {
  /** The rank whose array is read. With `null`, the buffer stays as it is. */
  from: number | null;
}

export interface AccumulateOptions extends PutOptions {
  /** How an element is combined with the one that is there. `'sum'` if left out. */
  op?: OperatorName;
}

export interface AtomicOptions extends AccessOptions {
  /** The rank whose array has the integer. */
  rank: number;
}

type AnyOptions = AccessOptions & Partial<AccumulateOptions & GetOptions & AtomicOptions>;

const ATOMIC_OPTIONS = ['rank', 'offset', ...WAIT_OPTIONS] as const;
/** The first of each names the target. */
const OPTIONS = {
  put: ['to', 'offset', ...WAIT_OPTIONS],
  get: ['from', 'offset', ...WAIT_OPTIONS],
  accumulate: ['to', 'offset', 'op', ...WAIT_OPTIONS],
  fetchAdd: ATOMIC_OPTIONS,
  compareSwap: ATOMIC_OPTIONS,
} as const;

/** One array on each rank of a communicator, which all of them read and write without its owner taking part. */
export class Window<T extends ArrayBufferView = ArrayBufferView> {
  /** This rank's. */
  readonly array: T;
  readonly #state: WindowState;

  /** @internal */
  constructor(state: WindowState, array: T) {
    this.#state = state;
    this.array = array;
  }

  /** Copies all of `buffer` into a rank's array. When it resolves, the bytes are there. */
  put(buffer: ArrayBufferView, options: PutOptions): Promise<void> {
    return yielding(async () => {
      await this.#access('put', Span.of('buffer', buffer), options, 0n, 0n);
    });
  }

  /** Fills `buffer` from a rank's array. */
  get(buffer: ArrayBufferView, options: GetOptions): Promise<void> {
    return yielding(async () => {
      await this.#access('get', Span.of('buffer', buffer), options, 0n, 0n);
    });
  }

  /**
   * Combines each element of `buffer` with the one in a rank's array, which has the same type. Each is updated atomically, so
   * ranks may accumulate into one place at once.
   */
  accumulate(buffer: ArrayBufferView, options: AccumulateOptions): Promise<void> {
    return yielding(async () => {
      const { op = 'sum' } = knownOptions('accumulate', options, OPTIONS.accumulate);
      const span = Span.of('buffer', buffer);
      const { code } = operatorOf(oneOf('op', op, OPERATOR_NAMES), span.type);
      if (span.type.nativeCode === undefined) throw invalid('buffer', 'an array of any type but Float16Array', buffer);
      await this.#access('accumulate', span, options, BigInt(code), BigInt(span.type.nativeCode));
    });
  }

  /** Adds to a 64-bit integer, and resolves with its old value: signed, unless the array is a BigUint64Array. */
  fetchAdd(value: bigint | number, options: AtomicOptions): Promise<bigint> {
    return yielding(() => this.#atomic('fetchAdd', options, bits64('value', value), 0n));
  }

  /** Replaces a 64-bit integer if it is `expected`, and resolves with its old value either way. */
  compareSwap(expected: bigint | number, desired: bigint | number, options: AtomicOptions): Promise<bigint> {
    return yielding(() =>
      this.#atomic('compareSwap', options, bits64('expected', expected), bits64('desired', desired)),
    );
  }

  /** Resolves once every rank has called it, and all that they started on this window before it has ended. */
  fence(options?: WaitOptions): Promise<void> {
    return yielding(async () => {
      const deadline = deadlineOf('fence', options);
      this.#requireOpen();
      const { calls, meters } = this.#state.runtime;
      meters.fence.count(0);
      await calls.promise(this.#state.fence(), deadline, meters.fence);
    });
  }

  /** Shuts the other ranks out of this one's array, and rejects what is pending. It waits for no other rank. */
  close(): void {
    this.#state.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  async #atomic(kind: Operation, options: AtomicOptions, operand: bigint, desired: bigint): Promise<bigint> {
    const old = Buffer.allocUnsafe(WORD_BYTES);
    const rank = await this.#access(kind, new Span(old, 0, WORD_BYTES, undefined), options, operand, desired);
    return this.#state.targets[rank].descriptor.type.name === 'BigUint64Array'
      ? old.readBigUInt64LE()
      : old.readBigInt64LE();
  }

  /** Resolves with the target's rank. */
  #access(kind: Operation, span: Span, options: AnyOptions, operand: bigint, desired: bigint): Promise<number> {
    const state = this.#state;
    const [target] = OPTIONS[kind];
    const given = knownOptions(kind, options, OPTIONS[kind]);
    const isNull = given[target] === null && !isAtomic(kind);
    const rank = isNull ? 0 : integer(target, given[target], 0, state.group.size - 1);
    const element = integer('offset', given.offset ?? 0, 0);
    const deadline = Deadline.of(kind, given);
    this.#requireOpen();
    if (isNull) return Promise.resolve(rank);
    const { type } = state.targets[rank].descriptor;
    if (kind === 'accumulate' && type !== span.type) {
      throw invalid('buffer', `a ${type.name}, as the window of rank ${rank} is,`, span.array);
    }
    const offset = locate(
      state.targets[rank].descriptor,
      state.group.worldRankOf(rank),
      element,
      span.bytes,
      isAtomic(kind),
    );
    const access = state.start(rank, { kind, offset, span, operand, desired }, deadline !== undefined);
    const { calls, meters } = state.runtime;
    meters[kind].count(span.bytes);
    return calls.promise(access, deadline, meters[kind]);
  }

  #requireOpen(): void {
    if (this.#state.closure !== undefined) throw withCallerStack(this.#state.closure);
    this.#state.runtime.calls.requireRoom();
  }
}
