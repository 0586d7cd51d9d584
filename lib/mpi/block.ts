// Parts of row-major arrays, and the contiguous copies through which they are sent and received.
import { integer, invalid, knownOptions } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import { MiB } from '../base/size.js';
import type { Pool } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { detachedError } from '../memory/views.js';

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
  readonly #bytes: number;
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
    this.#bytes = this.length * elementBytes;
    this.#offset = offset;
    this.#layout = axes.length === 0 ? [run, 1, 1, 0] : [run, axes.length / 2, ...axes];
  }

  /** @internal */
  static is(value: unknown): value is Block {
    return typeof value === 'object' && value !== null && #array in value;
  }

  /** @internal The whole array, checked anew, and the bytes in the part. */
  static locate(name: string, part: Block): [Span, number] {
    const span = Span.of(name, part.#array);
    if (span.bytes < part.#arrayBytes) throw detachedError();
    return [span, part.#bytes];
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
  readonly #taken: Span[] = [];
  #target: [Block, whole: Span, packed: Span] | undefined = undefined;

  constructor(
    readonly packer: Packer,
    sent: MessageBuffer | undefined,
    received: MessageBuffer | undefined,
  ) {
    // The call itself refuses what is neither an array nor a block.
    this.sent = sent as ArrayBufferView;
    this.received = received as ArrayBufferView;
    const target = Block.is(received) ? Block.locate('buffer', received) : undefined;
    if (Block.is(sent)) {
      const [whole, bytes] = Block.locate('buffer', sent);
      const packed = this.#take(whole, bytes);
      Block.copy(sent, whole, packed, bytes, true);
      this.sent = packed.array as ArrayBufferView;
    } else if (sent !== undefined && target === undefined) {
      const whole = Span.of('sendBuffer', sent);
      const copy = this.#take(whole, whole.bytes);
      copy.fill(whole);
      this.sent = copy.array as ArrayBufferView;
    }
    if (target === undefined) return;
    this.#target = [received as Block, target[0], this.#take(...target)];
    this.received = this.#target[2].array as ArrayBufferView;
    target[0].pin();
  }

  finish<T>(result: T): T {
    if (this.#target !== undefined) Block.copy(...this.#target, (result as { bytes: number }).bytes, false);
    return result;
  }

  release(): void {
    this.#target?.[1].unpin();
    for (const span of this.#taken) this.packer.giveBack(span);
  }

  #take(like: Span, bytes: number): Span {
    const span = this.packer.take(like, bytes);
    this.#taken.push(span);
    return span;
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

  async awaited<T>(
    sent: MessageBuffer | undefined,
    received: MessageBuffer | undefined,
    call: Call<Promise<T>>,
  ): Promise<T> {
    const packing = new Packing(this, sent, received);
    try {
      return packing.finish(await call(packing.sent, packing.received));
    } finally {
      packing.release();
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

  /** An array of the same type. It is from the pool if that has room, so that it travels without another copy. */
  take({ type }: Span, bytes: number): Span {
    const kept = this.#kept;
    let index = kept.length - 1;
    while (index >= 0 && (kept[index].bytes !== bytes || kept[index].type !== type)) index--;
    // Closing a pool takes its memory away.
    if (index >= 0 && !this.pool.heap.closed) {
      const span = kept[index];
      kept.copyWithin(index, index + 1).pop();
      this.#keptBytes -= bytes;
      return span;
    }
    try {
      return Span.of('buffer', this.pool.allocAnywhere(Reflect.get(globalThis, type.name), bytes / type.bytes));
    } catch (cause) {
      if (cause instanceof RdmaError) throw cause;
      throw new RdmaError('ERR_SYSTEM', `There is no memory for a copy of ${bytes} bytes. Send it in parts.`, {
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
