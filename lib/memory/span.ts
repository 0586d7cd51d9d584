import { copyBytes } from '../base/copy.js';
import { type Base, core } from '../base/core-addon.js';
import { elementBytesOf } from './array-types.js';
import type { Extent } from './extent.js';
import { byteLengthOf, byteOffsetOf, detachedError, requireView, Stamp, typeNameOf } from './views.js';

/** The kinds of array whose elements can be moved one by one. */
export const enum Layout {
  Other,
  Float64,
  Float32,
  Int32,
  Uint8,
}

const LAYOUTS = new Map<string | undefined, Layout>([
  ['Float64Array', Layout.Float64],
  ['Float32Array', Layout.Float32],
  ['Int32Array', Layout.Int32],
  ['Uint32Array', Layout.Int32],
  ['Uint8Array', Layout.Uint8],
]);

/** A range of bytes. Pool memory goes by address, so it stays usable while pinned, even if it is freed. */
export class Span {
  constructor(
    readonly base: Base,
    readonly offset: number,
    readonly bytes: number,
    /** For pool memory. `base` is then its address. */
    readonly extent: Extent | undefined,
    /** The caller's array, if this is all of it. A few elements are cheaper to move through it than by the addon. */
    readonly array: ArrayBufferView | undefined = undefined,
    readonly layout: Layout = Layout.Other,
    readonly elementBytes: number = 1,
  ) {}

  /** Checks a caller's argument. */
  static of(name: string, view: ArrayBufferView): Span {
    const whole = typeof view === 'object' && view !== null ? SpanStamp.read(view) : undefined;
    // An array that was transferred elsewhere has no elements left.
    const isUsable =
      whole !== undefined && (whole.extent as Extent).state === 'live' && (view as Uint8Array).length > 0;
    return isUsable ? whole : spanOfAnyView(name, view);
  }

  static ofExtent(extent: Extent): Span {
    return new Span(extent.address, 0, extent.length, extent);
  }

  /** Trusts its arguments. The part is covered by the whole's pin. */
  slice(offset: number, bytes: number): Span {
    return new Span(this.base, this.offset + offset, bytes, this.extent);
  }

  /** Where it is now. That of ordinary memory is good only until the caller's code next runs. */
  address(): number {
    return (typeof this.base === 'number' ? this.base : core().addressOf(this.base)) + this.offset;
  }

  overlaps(other: Span): boolean {
    if (this.bytes === 0 || other.bytes === 0) return false;
    const distance = other.address() - this.address();
    return distance < this.bytes && distance + other.bytes > 0;
  }

  pin(): void {
    this.extent?.pin();
  }

  unpin(): void {
    this.extent?.unpin();
  }

  /** Copies `bytes` from `at` in this span to the start of `into`. False if either has shrunk or is detached. */
  read(at: number, bytes: number, into: Span): boolean {
    return bytes === 0 || copyBytes(into.base, into.offset, this.base, this.offset + at, bytes);
  }

  /** A copy in ordinary memory. */
  clone(): Span {
    const copy = new Span(Buffer.allocUnsafeSlow(this.bytes), 0, this.bytes, undefined);
    copy.fill(this);
    return copy;
  }

  /** Copies all of `source` to the start of this. */
  fill(source: Span): void {
    if (!copyBytes(this.base, this.offset, source.base, source.offset, source.bytes)) throw detachedError();
  }
}

function spanOfView(view: ArrayBufferView, extent: Extent | undefined): Span {
  const base = extent === undefined ? view : extent.address;
  const offset = extent === undefined ? 0 : byteOffsetOf(view);
  const name = typeNameOf(view);
  return new Span(base, offset, byteLengthOf(view), extent, view, LAYOUTS.get(name), elementBytesOf(name));
}

function spanOfAnyView(name: string, view: ArrayBufferView): Span {
  return spanOfView(view, requireView(name, view));
}

export const EMPTY_SPAN: Span = new Span(new Uint8Array(0), 0, 0, undefined);

/** The span of the very array that `alloc` returned, so that a call on it allocates none. */
export class SpanStamp extends Stamp {
  readonly #span: Span;

  constructor(array: ArrayBufferView, extent: Extent) {
    super(array);
    this.#span = spanOfView(array, extent);
  }

  static read(array: object): Span | undefined {
    return #span in array ? array.#span : undefined;
  }
}
