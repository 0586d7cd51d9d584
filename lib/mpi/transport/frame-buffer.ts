import { copyAt } from '../../base/copy.js';
import { Layout } from '../../memory/element-types.js';
import type { Span } from '../../memory/span.js';
import type { Payload } from './transport.js';

const KEEPS_ORDER = process.arch === 'x64';
const unshared = new Int32Array(1);

/** Reads what another rank has published. Where the processor allows, a plain load is several times cheaper. */
export function acquire(words: Int32Array, index: number): number {
  return KEEPS_ORDER ? words[index] : Atomics.load(words, index);
}

/** Publishes a word after all that we have read and written before. It is no full fence. */
export function release(words: Int32Array, index: number, value: number): void {
  if (KEEPS_ORDER) words[index] = value;
  else Atomics.store(words, index, value);
}

/** Keeps the loads before it from seeing anything newer than a later `acquire` does. */
export function finishLoads(): void {
  if (!KEEPS_ORDER) Atomics.store(unshared, 0, 0);
}

/** Up to here, a loop in JavaScript is cheaper than a call of the addon. */
const MAX_LOOPED_ELEMENTS = 16;

// One loop for each type, so that each sees one kind of array. They return false if an array is too short, as a
// detached one is, and at a NaN, whose bits a JavaScript number may not keep. The addon then has the last word.

function moveFloat64(to: Float64Array, toAt: number, from: Float64Array, fromAt: number, count: number): boolean {
  if (to[toAt + count - 1] === undefined) return false;
  for (let i = 0; i < count; i++) {
    const value = from[fromAt + i];
    if (!(value >= Number.NEGATIVE_INFINITY)) return false;
    to[toAt + i] = value;
  }
  return true;
}

function moveFloat32(to: Float32Array, toAt: number, from: Float32Array, fromAt: number, count: number): boolean {
  if (to[toAt + count - 1] === undefined) return false;
  for (let i = 0; i < count; i++) {
    const value = from[fromAt + i];
    if (!(value >= Number.NEGATIVE_INFINITY)) return false;
    to[toAt + i] = value;
  }
  return true;
}

function moveInt32(to: Int32Array, toAt: number, from: Int32Array, fromAt: number, count: number): boolean {
  if (to[toAt + count - 1] === undefined || from[fromAt + count - 1] === undefined) return false;
  for (let i = 0; i < count; i++) to[toAt + i] = from[fromAt + i];
  return true;
}

function moveUint8(to: Uint8Array, toAt: number, from: Uint8Array, fromAt: number, count: number): boolean {
  if (to[toAt + count - 1] === undefined || from[fromAt + count - 1] === undefined) return false;
  for (let i = 0; i < count; i++) to[toAt + i] = from[fromAt + i];
  return true;
}

/** Whether `bytes` of the span are a few whole elements of its array. */
function areFew(bytes: number, { elementBytes }: Span): boolean {
  return bytes <= MAX_LOOPED_ELEMENTS * elementBytes && (bytes & (elementBytes - 1)) === 0;
}

/** A transport's own memory for frames. A payload in it begins at a multiple of 8 bytes. */
export class FrameBuffer implements Payload {
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
  readonly floats: Float32Array;
  readonly numbers: Float64Array;

  /** `address` is that of the byte at `offset` in the buffer. */
  constructor(
    readonly address: number,
    buffer: ArrayBuffer,
    offset: number,
    length: number,
  ) {
    this.bytes = new Uint8Array(buffer, offset, length);
    this.words = new Int32Array(buffer, offset, length >> 2);
    this.floats = new Float32Array(buffer, offset, length >> 2);
    this.numbers = new Float64Array(buffer, offset, length >> 3);
  }

  /** Copies all of `from` here. False if it has shrunk or is detached. */
  write(at: number, from: Span): boolean {
    const { bytes } = from;
    if (bytes === 0 || (areFew(bytes, from) && this.writeElements(at, from))) return true;
    const source = from.address();
    if (source !== 0) copyAt(this.address + at, source, bytes);
    return source !== 0;
  }

  read(at: number, bytes: number, into: Span): boolean {
    if (bytes === 0 || (areFew(bytes, into) && this.readElements(at, bytes, into))) return true;
    const target = into.address();
    if (target !== 0) copyAt(target, this.address + at, bytes);
    return target !== 0;
  }

  private writeElements(at: number, { array, layout, bytes }: Span): boolean {
    if (layout === Layout.Float64) return moveFloat64(this.numbers, at >> 3, array as Float64Array, 0, bytes >> 3);
    if (layout === Layout.Float32) return moveFloat32(this.floats, at >> 2, array as Float32Array, 0, bytes >> 2);
    if (layout === Layout.Int32) return moveInt32(this.words, at >> 2, array as Int32Array, 0, bytes >> 2);
    return layout === Layout.Uint8 && moveUint8(this.bytes, at, array as Uint8Array, 0, bytes);
  }

  private readElements(at: number, bytes: number, { array, layout }: Span): boolean {
    if (layout === Layout.Float64) return moveFloat64(array as Float64Array, 0, this.numbers, at >> 3, bytes >> 3);
    if (layout === Layout.Float32) return moveFloat32(array as Float32Array, 0, this.floats, at >> 2, bytes >> 2);
    if (layout === Layout.Int32) return moveInt32(array as Int32Array, 0, this.words, at >> 2, bytes >> 2);
    return layout === Layout.Uint8 && moveUint8(array as Uint8Array, 0, this.bytes, at, bytes);
  }
}
