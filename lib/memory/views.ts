// What a typed array or DataView really is. The engine's own getters are used, since a subclass may override them.
import { invalid } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import type { Extent } from './extent.js';

/** Its constructor returns its argument, so that a subclass adds its private field to that object. */
export const Stamp = function (this: object, target: object): object {
  return target;
} as unknown as new (
  target: object,
) => object;

// A private field is invisible to users, and several times faster to read than a WeakMap.
class ArrayStamp extends Stamp {
  readonly #extent: Extent;

  constructor(array: object, extent: Extent) {
    super(array);
    this.#extent = extent;
  }

  static read(array: object): Extent | undefined {
    return #extent in array ? array.#extent : undefined;
  }
}

class BufferStamp extends Stamp {
  readonly #extent: Extent;

  constructor(buffer: object, extent: Extent) {
    super(buffer);
    this.#extent = extent;
  }

  static read(buffer: object): Extent | undefined {
    return #extent in buffer ? buffer.#extent : undefined;
  }
}

function getter<T>(prototype: object, name: string): (this: ArrayBufferView) => T {
  return Object.getOwnPropertyDescriptor(prototype, name)?.get as () => T;
}

const TypedArrayPrototype: object = Object.getPrototypeOf(Uint8Array.prototype);
const typedArrayName = Object.getOwnPropertyDescriptor(TypedArrayPrototype, Symbol.toStringTag)?.get as () => string;
const typedBuffer = getter<ArrayBufferLike>(TypedArrayPrototype, 'buffer');
const typedLength = getter<number>(TypedArrayPrototype, 'byteLength');
const typedOffset = getter<number>(TypedArrayPrototype, 'byteOffset');
const dataBuffer = getter<ArrayBufferLike>(DataView.prototype, 'buffer');
const dataLength = getter<number>(DataView.prototype, 'byteLength');
const dataOffset = getter<number>(DataView.prototype, 'byteOffset');

/** Such as `Float64Array`, and `Uint8Array` for a Buffer. Anything but a typed array has none. */
export function typeNameOf(value: unknown): string | undefined {
  return typedArrayName.call(value);
}

export function bufferOf(view: ArrayBufferView): ArrayBufferLike {
  return typeNameOf(view) === undefined ? dataBuffer.call(view) : typedBuffer.call(view);
}

export function byteOffsetOf(view: ArrayBufferView): number {
  return typeNameOf(view) === undefined ? dataOffset.call(view) : typedOffset.call(view);
}

/** 0 once it is detached. */
export function byteLengthOf(view: ArrayBufferView): number {
  if (typeNameOf(view) !== undefined) return typedLength.call(view);
  try {
    return dataLength.call(view);
  } catch {
    return 0;
  }
}

export function stamp(array: ArrayBufferView, buffer: ArrayBuffer, extent: Extent): void {
  new ArrayStamp(array, extent);
  new BufferStamp(buffer, extent);
}

/** The extent of the very array that `alloc` returned. */
export const extentOfArray: (value: object) => Extent | undefined = ArrayStamp.read;

/** The extent that a view lies in, in whatever state. The view begins `byteOffsetOf(view)` bytes into it. */
export function extentOf(view: ArrayBufferView): Extent | undefined {
  return ArrayStamp.read(view) ?? BufferStamp.read(bufferOf(view));
}

function freedError(): RdmaError {
  return new RdmaError(
    'ERR_FREED',
    'This buffer was already freed. Allocate a new one, or free it after its last use.',
  );
}

export function detachedError(): RdmaError {
  return new RdmaError(
    'ERR_DETACHED',
    'This buffer is detached or has shrunk: its memory was transferred elsewhere. Use the buffer that received it.',
  );
}

/** Checks that `value` is a view that may be used, and returns the live extent that it lies in, if any. */
export function requireView(name: string, value: unknown): Extent | undefined {
  if (!ArrayBuffer.isView(value)) throw invalid(name, 'a typed array, a Buffer or a DataView', value);
  const extent = extentOf(value);
  if (extent?.state === 'freed') throw freedError();
  if (byteLengthOf(value) === 0 && core().isDetached(bufferOf(value))) throw detachedError();
  return extent?.state === 'live' ? extent : undefined;
}

export function isResizable(view: ArrayBufferView): boolean {
  return (bufferOf(view) as { resizable?: boolean }).resizable === true;
}

export function hasFixedLength(view: ArrayBufferView): boolean {
  const buffer = bufferOf(view) as { resizable?: boolean; growable?: boolean };
  return buffer.resizable !== true && buffer.growable !== true;
}
