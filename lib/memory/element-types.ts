// The types of the elements of arrays.

/** The kinds of array whose elements can be moved one by one. */
export const enum Layout {
  Other,
  Float64,
  Float32,
  Int32,
  Uint8,
}

export interface ElementType {
  readonly name: string;
  readonly bytes: number;
  /** Its place in ELEMENT_TYPES. */
  readonly code: number;
  /** Its number in native/core/reduction_paths.h, if the addon can reduce it. */
  readonly nativeCode: number | undefined;
  readonly floating: boolean;
  readonly layout: Layout;
}

const TABLE: readonly [name: string, bytes: number, nativeCode?: number, layout?: Layout][] = [
  ['Int8Array', 1, 0],
  ['Uint8Array', 1, 1, Layout.Uint8],
  ['Int16Array', 2, 2],
  ['Uint16Array', 2, 3],
  ['Int32Array', 4, 4, Layout.Int32],
  ['Uint32Array', 4, 5, Layout.Int32],
  ['BigInt64Array', 8, 6],
  ['BigUint64Array', 8, 7],
  ['Float32Array', 4, 8, Layout.Float32],
  ['Float64Array', 8, 9, Layout.Float64],
  ['Uint8ClampedArray', 1, 1],
  ['Float16Array', 2],
];

export const ELEMENT_TYPES: readonly ElementType[] = TABLE.map(([name, bytes, nativeCode, layout], code) => ({
  name,
  bytes,
  code,
  nativeCode,
  floating: name.startsWith('Float'),
  layout: layout ?? Layout.Other,
}));

export const BYTE: ElementType = ELEMENT_TYPES[1];

const BY_NAME = new Map<string | undefined, ElementType>(ELEMENT_TYPES.map((type) => [type.name, type]));

/** Takes the name of a typed array's class. A DataView has none, and counts as bytes. */
export function elementTypeNamed(name: string | undefined): ElementType {
  return BY_NAME.get(name) ?? BYTE;
}
