import { constants } from 'node:buffer';
import { integer, invalid } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import { formatSize, parseSize } from '../base/size.js';

/** A typed array class, such as `Float64Array`. */
export interface ArrayType<T extends ArrayBufferView> {
  /** The size of one element. */
  readonly BYTES_PER_ELEMENT: number;
  new (buffer: ArrayBuffer): T;
}

const NAMES = 'Int8 Uint8 Uint8Clamped Int16 Uint16 Int32 Uint32 BigInt64 BigUint64 Float16 Float32 Float64';

/** The typed array classes that this Node has. */
const TYPES = new Set<unknown>(NAMES.split(' ').flatMap((name) => Reflect.get(globalThis, `${name}Array`) ?? []));
TYPES.add(Buffer);

const BUILT_IN = new RegExp(`^function (${NAMES.replaceAll(' ', '|')})Array\\(\\) \\{ \\[native code\\] \\}$`);

/** A vm context, as test runners use, has classes of its own. No function of a program's can have this text. */
function isArrayType(type: unknown): boolean {
  return TYPES.has(type) || (typeof type === 'function' && BUILT_IN.test(Function.prototype.toString.call(type)));
}

/** The bytes that the arguments of `alloc` ask for. */
export function requestedBytes(typeOrSize: unknown, count: unknown): number {
  let bytes: number;
  if (isArrayType(typeOrSize)) {
    bytes = integer('count', count, 0) * (typeOrSize as ArrayType<ArrayBufferView>).BYTES_PER_ELEMENT;
  } else if (typeof typeOrSize === 'function' || count !== undefined) {
    throw invalid('type', 'a typed array class, such as Float64Array', typeOrSize);
  } else bytes = parseSize('size', typeOrSize);
  if (bytes <= constants.MAX_LENGTH) return bytes;
  throw new RdmaError(
    'ERR_TOO_LARGE',
    `This Node allows a buffer of at most ${formatSize(constants.MAX_LENGTH)}, not ${formatSize(bytes)}. ` +
      'Use several smaller buffers.',
  );
}

/** The array that the arguments of `alloc` ask for, over `buffer`. */
export function viewOver(buffer: ArrayBuffer, typeOrSize: unknown): ArrayBufferView {
  if (typeof typeOrSize !== 'function' || typeOrSize === Buffer) return Buffer.from(buffer);
  return new (typeOrSize as ArrayType<ArrayBufferView>)(buffer);
}
