import { copyBytes } from '../base/copy.js';
import { type Base, core } from '../base/core-addon.js';
import type { Extent } from './extent.js';
import { byteLengthOf, byteOffsetOf, detachedError, extentOfArray, requireView } from './views.js';

/** A range of bytes. Pool memory goes by address, so it stays usable while pinned, even if it is freed. */
export class Span {
  constructor(
    readonly base: Base,
    readonly offset: number,
    readonly bytes: number,
    /** For pool memory. `base` is then its address. */
    readonly extent: Extent | undefined,
  ) {}

  /** Checks a caller's argument. */
  static of(name: string, view: ArrayBufferView): Span {
    const whole = typeof view === 'object' && view !== null ? extentOfArray(view) : undefined;
    if (whole?.state === 'live' && view.byteLength !== 0) return Span.ofExtent(whole);
    const extent = requireView(name, view);
    if (extent === undefined) return new Span(view, 0, byteLengthOf(view), undefined);
    return new Span(extent.address, byteOffsetOf(view), byteLengthOf(view), extent);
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
    const distance = other.address() - this.address();
    return this.bytes > 0 && other.bytes > 0 && distance < this.bytes && -distance < other.bytes;
  }

  pin(): void {
    this.extent?.pin();
  }

  unpin(): void {
    this.extent?.unpin();
  }

  /** Copies all of `source` to the start of this. */
  fill(source: Span): void {
    if (!copyBytes(this.base, this.offset, source.base, source.offset, source.bytes)) throw detachedError();
  }
}

export const EMPTY_SPAN: Span = new Span(0, 0, 0, undefined);
