import { copyBytes } from '../base/copy.js';
import { type Base, core } from '../base/core-addon.js';
import { BYTE, type ElementType, elementTypeNamed, Layout } from './element-types.js';
import type { Extent } from './extent.js';
import { byteLengthOf, byteOffsetOf, detachedError, hasFixedLength, requireView, Stamp, typeNameOf } from './views.js';

// As a span's `origin`. They are fractions, so that V8 takes the field for a double from the start.
const NOT_LOOKED_UP = -0.5;
const MAY_MOVE = -1.5;

/** A range of bytes. Pool memory goes by address, so it stays usable while pinned, even if it is freed. */
export class Span {
  /** Those of `array`. A few elements are cheaper to move through it than by the addon. */
  readonly layout: Layout;
  readonly elementBytes: number;
  readonly count: number;

  constructor(
    readonly base: Base,
    readonly offset: number,
    readonly bytes: number,
    /** For pool memory. `base` is then its address. */
    readonly extent: Extent | undefined,
    /** The caller's array, if this is all of it. */
    readonly array: ArrayBufferView | undefined = undefined,
    readonly type: ElementType = BYTE,
    /** The address of `base`, where that is a view. A buffer of a fixed length stays where it is until it is detached. */
    private origin: number = MAY_MOVE,
  ) {
    this.layout = array === undefined ? Layout.Other : type.layout;
    this.elementBytes = type.bytes;
    this.count = array === undefined ? bytes : bytes / type.bytes;
  }

  /** Checks a caller's argument. */
  static of(name: string, view: ArrayBufferView): Span {
    const whole = typeof view === 'object' && view !== null ? SpanStamp.read(view) : undefined;
    if (whole === undefined) return spanOfNewView(name, view);
    // An array that was transferred elsewhere has no elements left.
    const isUsable = (whole.extent === undefined || whole.extent.state === 'live') && (view as Uint8Array).length > 0;
    return isUsable ? whole : spanOfView(view, requireView(name, view), MAY_MOVE);
  }

  static ofExtent(extent: Extent): Span {
    return new Span(extent.address, 0, extent.length, extent);
  }

  /** Trusts its arguments. The part is covered by the whole's pin. */
  slice(offset: number, bytes: number): Span {
    return new Span(this.base, this.offset + offset, bytes, this.extent, undefined, BYTE, this.origin);
  }

  /** Where it is now, or 0 if it has shrunk or is detached. That holds only until the caller's code next runs. */
  address(): number {
    const { base } = this;
    return typeof base === 'number' ? base + this.offset : this.addressIn(base);
  }

  /** `address`, of a span that has to be whole. */
  locate(): number {
    const { base } = this;
    return typeof base === 'number' ? base + this.offset : this.addressIn(base) || this.refuse();
  }

  overlaps(other: Span): boolean {
    if (this.bytes === 0 || other.bytes === 0) return false;
    if (this.extent !== other.extent && this.extent !== undefined && other.extent !== undefined) return false;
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

  private addressIn(view: ArrayBufferView): number {
    if (byteLengthOf(view) < this.offset + this.bytes) return 0;
    return (this.origin > 0 ? this.origin : this.lookUp(view)) + this.offset;
  }

  private lookUp(view: ArrayBufferView): number {
    const address = core().addressOf(view);
    if (this.origin === NOT_LOOKED_UP) this.origin = address;
    return address;
  }

  private refuse(): number {
    if (this.bytes > 0) throw detachedError();
    return 0;
  }
}

function spanOfView(view: ArrayBufferView, extent: Extent | undefined, origin: number): Span {
  const base = extent === undefined ? view : extent.address;
  const offset = extent === undefined ? 0 : byteOffsetOf(view);
  return new Span(base, offset, byteLengthOf(view), extent, view, elementTypeNamed(typeNameOf(view)), origin);
}

function spanOfNewView(name: string, view: ArrayBufferView): Span {
  const extent = requireView(name, view);
  if (extent === undefined && !hasFixedLength(view)) return spanOfView(view, extent, MAY_MOVE);
  const span = spanOfView(view, extent, NOT_LOOKED_UP);
  if (typeNameOf(view) !== undefined && Object.isExtensible(view)) new SpanStamp(view, span);
  return span;
}

export const EMPTY_SPAN: Span = new Span(0, 0, 0, undefined);

// V8 learns here that `base` may be a view. To learn it from a program's first ordinary array would cost all the
// code that it had compiled by then.
new Span(new Uint8Array(0), 0, 0, undefined);

/** An array keeps its span from its first use, so that a later call on it allocates none, and looks nothing up. */
class SpanStamp extends Stamp {
  readonly #span: Span;

  constructor(array: ArrayBufferView, span: Span) {
    super(array);
    this.#span = span;
  }

  static read(array: object): Span | undefined {
    return #span in array ? array.#span : undefined;
  }
}

/** For an array that `alloc` returns, so that its shape never changes under the caller's compiled code. */
export function stampSpan(array: ArrayBufferView, extent: Extent): void {
  new SpanStamp(array, spanOfView(array, extent, NOT_LOOKED_UP));
}
