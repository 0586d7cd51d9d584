import { bits64, integer, knownOptions } from '../../base/arguments.js';
import { Deadline, WAIT_OPTIONS, type WaitOptions } from '../../base/deadline.js';
import { Span } from '../../memory/span.js';
import { tooManyPending } from '../errors.js';
import { MAX_PENDING } from '../link.js';
import { locate } from './card.js';
import type { Part } from './part.js';
import { isAtomic, type Kind, WORD_BYTES } from './route.js';

export interface AccessOptions extends WaitOptions {
  /** In elements of the target's array, and 0 if left out. */
  offset?: number;
}

export interface PutOptions extends AccessOptions {
  to: number;
}

export interface GetOptions extends AccessOptions {
  from: number;
}

export interface AtomicOptions extends AccessOptions {
  rank: number;
}

type AnyOptions = AccessOptions & Partial<PutOptions & GetOptions & AtomicOptions>;

const ATOMIC_OPTIONS = ['rank', 'offset', ...WAIT_OPTIONS] as const;
/** The first of each names the target. */
const OPTIONS = {
  put: ['to', 'offset', ...WAIT_OPTIONS],
  get: ['from', 'offset', ...WAIT_OPTIONS],
  fetchAdd: ATOMIC_OPTIONS,
  compareSwap: ATOMIC_OPTIONS,
} as const;

/** One array on each rank of a communicator, which all of them read and write without its owner taking part. */
export class Window<T extends ArrayBufferView = ArrayBufferView> {
  /** This rank's. */
  readonly array: T;
  readonly #part: Part;

  /** @internal */
  constructor(part: Part, array: T) {
    this.#part = part;
    this.array = array;
  }

  /** Copies all of `buffer` into a rank's array. When it resolves, the bytes are there. */
  async put(buffer: ArrayBufferView, options: PutOptions): Promise<void> {
    await this.#access('put', Span.of('buffer', buffer), options, 0n, 0n);
  }

  /** Fills `buffer` from a rank's array. */
  async get(buffer: ArrayBufferView, options: GetOptions): Promise<void> {
    await this.#access('get', Span.of('buffer', buffer), options, 0n, 0n);
  }

  /** Adds to a 64-bit integer, and resolves with its old value: signed, unless the array is a BigUint64Array. */
  async fetchAdd(value: bigint | number, options: AtomicOptions): Promise<bigint> {
    return this.#atomic('fetchAdd', options, bits64('value', value), 0n);
  }

  /** Replaces a 64-bit integer if it is `expected`, and resolves with its old value either way. */
  async compareSwap(expected: bigint | number, desired: bigint | number, options: AtomicOptions): Promise<bigint> {
    return this.#atomic('compareSwap', options, bits64('expected', expected), bits64('desired', desired));
  }

  /** Resolves once every rank has called it, and all that they started on this window before it has ended. */
  async fence(options?: WaitOptions): Promise<void> {
    const given = knownOptions('fence', options, WAIT_OPTIONS);
    this.#requireOpen();
    return this.#part.fence(Deadline.of('fence', given));
  }

  /** Shuts the other ranks out of this one's array, and rejects what is pending. It waits for no other rank. */
  close(): void {
    this.#part.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  async #atomic(kind: Kind, options: AtomicOptions, operand: bigint, desired: bigint): Promise<bigint> {
    const old = Buffer.allocUnsafe(WORD_BYTES);
    const rank = await this.#access(kind, new Span(old, 0, WORD_BYTES, undefined), options, operand, desired);
    return this.#part.targets[rank].card.type.name === 'BigUint64Array' ? old.readBigUInt64LE() : old.readBigInt64LE();
  }

  /** Resolves with the target's rank. */
  #access(kind: Kind, span: Span, options: AnyOptions, operand: bigint, desired: bigint): Promise<number> {
    const part = this.#part;
    const [target] = OPTIONS[kind];
    const given = knownOptions(kind, options, OPTIONS[kind]);
    const rank = integer(target, given[target], 0, part.group.size - 1);
    const element = integer('offset', given.offset ?? 0, 0);
    const deadline = Deadline.of(kind, given);
    this.#requireOpen();
    if (part.pending >= MAX_PENDING) throw tooManyPending();
    const offset = locate(part.targets[rank].card, part.group.worldRankOf(rank), element, span.bytes, isAtomic(kind));
    return new Promise((resolve, reject) => {
      const step = { kind, offset, span, operand, desired };
      part.start(rank, step, deadline, (error) => (error === undefined ? resolve(rank) : reject(error)));
    });
  }

  #requireOpen(): void {
    if (this.#part.closure !== undefined) throw this.#part.closure;
  }
}
