// Arrays in every kind of memory, and the checks on their bytes.
import { bytesOf } from './data.js';

/** What memory holds wherever no call may write: around an array, and in it before and after its call. */
const GUARD = 0xa5;
const GUARDS = Buffer.alloc(64 * 1024, GUARD);
const WASM_PAGE = 64 * 1024;

const OUTSIDE_THE_POOL = {
  ArrayBuffer: (bytes) => new ArrayBuffer(bytes),
  'resizable ArrayBuffer': (bytes) => new ArrayBuffer(bytes, { maxByteLength: 2 * bytes }),
  SharedArrayBuffer: (bytes) => new SharedArrayBuffer(bytes),
  'WebAssembly memory': (bytes, random) => {
    const pages = Math.ceil(bytes / WASM_PAGE);
    return new WebAssembly.Memory({ initial: pages, maximum: pages + 1, shared: random.oneIn(2) }).buffer;
  },
};
const IN_THE_POOL = ['whole pool array', 'view of a pool array'];

/** The kinds that one step uses. Some paths are taken only if every rank's arrays are in its pool. */
export const MIXES = [
  ['whole pool array'],
  IN_THE_POOL,
  [...IN_THE_POOL, 'ArrayBuffer'],
  [...IN_THE_POOL, ...Object.keys(OUTSIDE_THE_POOL)],
];

function viewOf(Type, buffer, offset, count) {
  return Type === Buffer ? Buffer.from(buffer, offset, count) : new Type(buffer, offset, count);
}

/** Fills arrays with guard bytes once their call has settled, which exposes a call that still reads or writes them. */
export function wipe(...arrays) {
  for (const array of arrays) if (array) bytesOf(array).fill(GUARD);
}

export function expectBytes(what, actual, expected) {
  const [found, wanted] = [bytesOf(actual), bytesOf(expected)];
  if (found.equals(wanted)) return;
  if (found.length !== wanted.length) throw new Error(`${what} has ${found.length} bytes, not ${wanted.length}`);
  const at = found.findIndex((byte, index) => byte !== wanted[index]);
  throw new Error(`${what}: byte ${at} of ${found.length} is ${found[at]}, not ${wanted[at]}`);
}

export function expectGuards(what, view) {
  const bytes = bytesOf(view);
  for (let start = 0; start < bytes.length; start += GUARDS.length) {
    const part = bytes.subarray(start, start + GUARDS.length);
    if (part.equals(GUARDS.subarray(0, part.length))) continue;
    throw new Error(`${what}: guard byte ${bytes.findIndex((byte) => byte !== GUARD)} was overwritten`);
  }
}

/** The arrays of one step. */
export class Memory {
  #allocations = new Map();

  constructor(world, random, kinds) {
    this.world = world;
    this.random = random;
    this.kinds = kinds;
  }

  /** An array that holds guard bytes. `Type` may also be Buffer or DataView. */
  blank(Type, count) {
    const kind = this.random.pick(this.kinds);
    const elementBytes = Type.BYTES_PER_ELEMENT ?? 1;
    const whole = kind === 'whole pool array';
    const offset = whole ? 0 : this.random.pick([0, 1, 2, 5, 63, 4097]) * elementBytes;
    const bytes = offset + count * elementBytes + (whole ? 0 : this.random.pick([0, 24]));

    const fromAlloc = whole && Type !== DataView;
    let pooled;
    if (fromAlloc) pooled = this.world.alloc(Type, count);
    else if (IN_THE_POOL.includes(kind)) pooled = this.world.alloc(bytes);
    const buffer = pooled?.buffer ?? OUTSIDE_THE_POOL[kind](bytes, this.random);
    const all = Buffer.from(buffer, 0, bytes).fill(GUARD);
    const array = fromAlloc ? pooled : viewOf(Type, buffer, offset, count);
    this.#allocations.set(buffer, { kind, offset, all, pooled });
    return array;
  }

  copyOf(source, Type = source.constructor) {
    const array = this.blank(Type, source.byteLength / (Type.BYTES_PER_ELEMENT ?? 1));
    bytesOf(array).set(bytesOf(source));
    return array;
  }

  describe(array) {
    const kind = this.#allocations.get(array.buffer)?.kind ?? 'pool array';
    return `${array.constructor.name} of ${array.byteLength} bytes at ${array.byteOffset} (${kind})`;
  }

  /** Every array must have been wiped. Some pool arrays are left to the garbage collector. */
  release({ detach }) {
    for (const { kind, offset, all, pooled } of this.#allocations.values()) {
      expectGuards(`${all.length} bytes (${kind}) with an array at ${offset}`, all);
      if (pooled && !this.random.oneIn(4)) this.world.pool.free(pooled, { detach });
    }
  }
}
