import { typeNameOf } from '../../memory/views.js';

export interface ElementType {
  readonly name: string;
  readonly bytes: number;
  /** Its place in ELEMENT_TYPES. */
  readonly code: number;
  /** Its number in native/core/reduction_paths.h, if the addon can reduce it. */
  readonly nativeCode: number | undefined;
  readonly floating: boolean;
}

const TABLE: readonly [name: string, bytes: number, nativeCode?: number][] = [
  ['Int8Array', 1, 0],
  ['Uint8Array', 1, 1],
  ['Int16Array', 2, 2],
  ['Uint16Array', 2, 3],
  ['Int32Array', 4, 4],
  ['Uint32Array', 4, 5],
  ['BigInt64Array', 8, 6],
  ['BigUint64Array', 8, 7],
  ['Float32Array', 4, 8],
  ['Float64Array', 8, 9],
  ['Uint8ClampedArray', 1, 1],
  ['Float16Array', 2],
];

export const ELEMENT_TYPES: readonly ElementType[] = TABLE.map(([name, bytes, nativeCode], code) => ({
  name,
  bytes,
  code,
  nativeCode,
  floating: name.startsWith('Float'),
}));

const BY_NAME = new Map(ELEMENT_TYPES.map((type) => [type.name, type]));

/** A DataView counts as bytes. */
export function elementTypeOf(view: ArrayBufferView): ElementType {
  return BY_NAME.get(typeNameOf(view) ?? 'Uint8Array') as ElementType;
}
