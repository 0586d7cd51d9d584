// Parts of row-major arrays, and the contiguous copies through which they are sent and received.
import { integer, invalid, knownOptions } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import { isPromise, resolved } from '../base/progress.js';
import { MiB } from '../base/size.js';
import type { ElementType } from '../memory/element-types.js';
import type { Pool } from '../memory/pool.js';
import { EMPTY_SPAN, Span } from '../memory/span.js';
import { detachedError } from '../memory/views.js';
import type { Status } from './core/calls.js';

const MAX_AXES = 8;
/** The copies that are kept for later calls. A stencil in three dimensions has twelve under way. */
const MAX_KEPT = 32;
const MAX_KEPT_BYTES = 64 * MiB;

/** In the addon's `blockOperands`. Those from `Run` on are a block's own. */
const enum At {
  Strided,
  Packed,
  Bytes,
  Run,
}

/** Each has a number for every axis, the slowest first, and counts in elements. */
export interface BlockOptions {
  /** The lengths of the whole array's axes, of which there may be up to 8. Their product is the array's length. */
  shape: readonly number[];
  /** Where the part begins. */
  start: readonly number[];
  /** How far the part extends. */
  count: readonly number[];
}

/** A part of an array, which `block` makes. It refers to the array, and can be used any number of times. */
export class Block {
  /** The elements in the part. */
  readonly length: number;
  readonly #array: ArrayBufferView;
  readonly #arrayBytes: number;
  readonly #offset: number;
  /** The bytes of a run, the number of axes, and each axis's count and stride, the innermost first. */
  readonly #layout: number[];

  /** @internal */
  constructor(array: ArrayBufferView, options: BlockOptions) {
    const given = knownOptions('block', options, ['shape', 'start', 'count']);
    const shape = numbersOf('shape', given.shape, undefined, () => Number.MAX_SAFE_INTEGER);
    const start = numbersOf('start', given.start, shape.length, (axis) => shape[axis]);
    const count = numbersOf('count', given.count, shape.length, (axis) => shape[axis] - start[axis]);
    const { elementBytes, count: elements, bytes } = Span.of('array', array);
    if (shape.reduce((product, length) => product * length) !== elements) {
      throw invalid('shape', `lengths whose product is the array's ${elements} elements,`, given.shape);
    }
    const axes: number[] = [];
    let [offset, stride, run] = [0, elementBytes, elementBytes];
    for (let axis = shape.length - 1; axis >= 0; stride *= shape[axis--]) {
      offset += start[axis] * stride;
      if (run === stride && axes.length === 0) run *= count[axis];
      else if (count[axis] !== 1) axes.push(count[axis], stride);
    }
    this.length = count.reduce((product, length) => product * length);
    this.#array = array;
    this.#arrayBytes = bytes;
    this.#offset = offset;
    this.#layout = axes.length === 0 ? [run, 1, 1, 0] : [run, axes.length / 2, ...axes];
  }

  /** @internal */
  static is(value: unknown): value is Block {
    return typeof value === 'object' && value !== null && #array in value;
  }

  /** @internal The whole array, checked anew. */
  static locate(part: Block): Span {
    const span = Span.of('buffer', part.#array);
    if (span.bytes < part.#arrayBytes) throw detachedError();
    return span;
  }

  /** @internal Copies the part's first `bytes`. It throws if the array has gone since `locate`. */
  static copy(part: Block, whole: Span, packed: Span, bytes: number, packs: boolean): void {
    if (bytes === 0) return;
    const addon = core();
    const operands = addon.blockOperands;
    const layout = part.#layout;
    operands[At.Strided] = whole.locate() + part.#offset;
    operands[At.Packed] = packed.locate();
    operands[At.Bytes] = bytes;
    for (let i = 0; i < layout.length; i++) operands[At.Run + i] = layout[i];
    if (packs) addon.packBlock();
    else addon.unpackBlock();
  }
}

function numbersOf(name: string, given: unknown, axes: number | undefined, mostOf: (axis: number) => number): number[] {
  const length = Array.isArray(given) ? given.length : 0;
  if (length === 0 || length > MAX_AXES || length !== (axes ?? length)) {
    throw invalid(name, `an array of ${axes ?? `1 to ${MAX_AXES}`} integers, one for each axis,`, given);
  }
  const numbers: number[] = [];
  for (let axis = 0; axis < length; axis++) {
    const value = (given as unknown[])[axis];
    const isValid = Number.isInteger(value) && (value as number) >= 0 && (value as number) <= mostOf(axis);
    numbers.push(isValid ? (value as number) : integer(`${name}[${axis}]`, value, 0, mostOf(axis)));
  }
  return numbers;
}

/** Names a rectangular part of a row-major array, such as a face of a grid, for `send`, `recv` and `sendrecv`. */
export function block(array: ArrayBufferView, options: BlockOptions): Block {
  return new Block(array, options);
}

/** What a message is sent from or received into. */
export type MessageBuffer = ArrayBufferView | Block;

/** A call on the arrays that stand in for its own. That of a receive gives a status. */
type Call<T> = (sent: ArrayBufferView, received: ArrayBufferView) => T;

/** The copies of one call. */
class Packing {
  sent: ArrayBufferView;
  received: ArrayBufferView;
  private sentCopy: Span | undefined = undefined;
  private receivedCopy: Span | undefined = undefined;
  /** The array of the block that is received. */
  private whole = EMPTY_SPAN;

  constructor(
    private readonly packer: Packer,
    sent: MessageBuffer | undefined,
    private readonly target: MessageBuffer | undefined,
  ) {
    // The call itself refuses what is neither an array nor a block.
    this.sent = sent as ArrayBufferView;
    this.received = target as ArrayBufferView;
    if (Block.is(sent)) {
      const whole = Block.locate(sent);
      this.sentCopy = packer.take(whole.type, sent.length);
      Block.copy(sent, whole, this.sentCopy, this.sentCopy.bytes, true);
    } else if (sent !== undefined && !Block.is(target)) {
      const whole = Span.of('sendBuffer', sent);
      this.sentCopy = packer.take(whole.type, whole.count);
      this.sentCopy.fill(whole);
    }
    if (this.sentCopy !== undefined) this.sent = this.sentCopy.array as ArrayBufferView;
    if (!Block.is(target)) return;
    this.whole = Block.locate(target);
    this.receivedCopy = packer.take(this.whole.type, target.length);
    this.received = this.receivedCopy.array as ArrayBufferView;
    this.whole.pin();
  }

  finish<T>(result: T): T {
    const { target, whole, receivedCopy } = this;
    if (receivedCopy !== undefined) Block.copy(target as Block, whole, receivedCopy, (result as Status).bytes, false);
    return result;
  }

  async finishAfter<T>(pending: Promise<T>): Promise<T> {
    try {
      return this.finish(await pending);
    } finally {
      this.release();
    }
  }

  release(): void {
    this.whole.unpin();
    if (this.receivedCopy !== undefined) this.packer.giveBack(this.receivedCopy);
    if (this.sentCopy !== undefined) this.packer.giveBack(this.sentCopy);
  }
}

/** Makes calls on contiguous copies: of blocks, and of an array that a `sendrecv` receives into as well. */
export class Packer {
  static readonly #byPool = new WeakMap<Pool, Packer>();
  /** The latest last. */
  readonly #kept: Span[] = [];
  #keptBytes = 0;

  private constructor(readonly pool: Pool) {}

  static of(pool: Pool): Packer {
    const packer = Packer.#byPool.get(pool) ?? new Packer(pool);
    Packer.#byPool.set(pool, packer);
    return packer;
  }

  /** A call that has ended at once gives its result itself, which saves a microtask. */
  awaited<T>(
    sent: MessageBuffer | undefined,
    received: MessageBuffer | undefined,
    call: Call<T | Promise<T>>,
  ): Promise<T> {
    const packing = new Packing(this, sent, received);
    let outcome: T | Promise<T> | undefined;
    try {
      outcome = call(packing.sent, packing.received);
      return isPromise(outcome) ? packing.finishAfter(outcome) : resolved(packing.finish(outcome));
    } finally {
      if (!isPromise(outcome)) packing.release();
    }
  }

  blocking<T>(sent: MessageBuffer | undefined, received: MessageBuffer | undefined, call: Call<T>): T {
    const packing = new Packing(this, sent, received);
    try {
      return packing.finish(call(packing.sent, packing.received));
    } finally {
      packing.release();
    }
  }

  /** It is from the pool if that has room, so that it travels without another copy. */
  take(type: ElementType, count: number): Span {
    const kept = this.#kept;
    let index = kept.length - 1;
    while (index >= 0 && (kept[index].count !== count || kept[index].type !== type)) index--;
    // Closing a pool takes its memory away.
    if (index >= 0 && !this.pool.heap.closed) {
      const span = kept[index];
      for (; index < kept.length - 1; index++) kept[index] = kept[index + 1];
      kept.pop();
      this.#keptBytes -= span.bytes;
      return span;
    }
    try {
      return Span.of('buffer', this.pool.allocAnywhere(Reflect.get(globalThis, type.name), count));
    } catch (cause) {
      if (cause instanceof RdmaError) throw cause;
      throw new RdmaError('ERR_SYSTEM', `There is no memory for a copy of ${count} elements. Send it in parts.`, {
        cause,
      });
    }
  }

  giveBack(span: Span): void {
    this.#kept.push(span);
    this.#keptBytes += span.bytes;
    while (this.#kept.length > MAX_KEPT || this.#keptBytes > MAX_KEPT_BYTES) {
      const { array, extent, bytes } = this.#kept.shift() as Span;
      this.#keptBytes -= bytes;
      if (extent !== undefined) this.pool.free(array as ArrayBufferView, { detach: false });
    }
  }
}
