// Seeded calls of each collective, with the results that a serial computation gives.
import { seededRandom } from './simulation.js';

export const INTEGER_TYPES = [
  Int8Array,
  Uint8Array,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  BigInt64Array,
  BigUint64Array,
];
export const FLOAT_TYPES = [Float32Array, Float64Array];
export const TYPES = [...INTEGER_TYPES, ...FLOAT_TYPES];
export const REDUCTIONS = ['reduce', 'allreduce', 'reduceScatter', 'scan', 'exclusiveScan'];
export const MOVEMENTS = ['broadcast', 'gather', 'scatter', 'allgather', 'alltoall'];
export const KINDS = [...REDUCTIONS, ...MOVEMENTS];

export const OPERATORS = {
  sum: (a, b) => a + b,
  prod: (a, b) => a * b,
  min: (a, b) => (typeof a === 'bigint' ? [a, b][Number(b < a)] : Math.min(a, b)),
  max: (a, b) => (typeof a === 'bigint' ? [a, b][Number(b > a)] : Math.max(a, b)),
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
};

export function operatorsOf(Type) {
  return Object.keys(OPERATORS).slice(0, FLOAT_TYPES.includes(Type) ? 4 : 7);
}

/** For a Uint32Array: composes maps x -> mx + c of 16 bits, which is associative and does not commute. */
export function compose(a, b) {
  const factor = (b >>> 16) | 1;
  return (Math.imul((a >>> 16) | 1, factor) << 16) | ((Math.imul(a, factor) + b) & 0xffff);
}

export function combine(op, left, right) {
  const wraps = op === 'prod' && (left instanceof Int32Array || left instanceof Uint32Array);
  const apply = wraps ? Math.imul : (OPERATORS[op] ?? op);
  return left.map((value, i) => apply(value, right[i]));
}

export function bytesOf(view) {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

/** Unless floats are `inexact`, their sums and products are the same in any order. */
function randomArray(Type, count, { random, op, inexact }) {
  const array = new Type(count);
  if (FLOAT_TYPES.includes(Type)) {
    if (inexact) return array.map(() => 0.5 + random(1e9) / 1e9);
    return array.map(() => (op === 'prod' ? [1, -1, 2, 0.5][random(4)] : random(2001) - 1000));
  }
  // Over many ranks, plain random bits would make most of these results constant.
  const bias = {
    prod: (bits) => bits | 1,
    and: (bits) => (random(16) ? 255 : bits),
    or: (bits) => (random(16) ? 0 : bits),
  };
  const bytes = bytesOf(array);
  for (let i = 0; i < bytes.length; i++) bytes[i] = (bias[op] ?? Number)(random(256));
  return array;
}

function sum(counts) {
  return counts.reduce((total, count) => total + count, 0);
}

function cut(array, counts) {
  let end = 0;
  return counts.map((count) => {
    end += count;
    return array.subarray(end - count, end);
  });
}

function join(Type, arrays) {
  const whole = new Type(sum(arrays.map(({ length }) => length)));
  let start = 0;
  for (const array of arrays) {
    whole.set(array, start);
    start += array.length;
  }
  return whole;
}

/**
 * `count` is that of a block where there are blocks, or their limit if they are `uneven`. For each rank, the result has
 * `inputs`, `options`, and `expected`, which is null where the rank gets nothing.
 */
export function makeCase({ kind, size, Type, count, op = 'sum', uneven = false, inexact = false, seed = 1 }) {
  const random = seededRandom(seed);
  const each = (make) => Array.from({ length: size }, (_, rank) => make(rank));
  const array = (length) => randomArray(Type, length, { random, op, inexact });
  const someCounts = () => each(() => (uneven ? random(count + 1) : count));
  const root = random(size);
  const counts = someCounts();
  const given = uneven ? counts : undefined;
  const atRoot = (value) => each((rank) => (rank === root ? value : null));
  const made = (inputs, expected, options) => ({
    kind,
    Type,
    op,
    root,
    uneven,
    inputs,
    expected,
    options: each(options),
  });

  if (REDUCTIONS.includes(kind)) {
    const inputs = each(() => array(kind === 'reduceScatter' ? sum(counts) : count));
    const prefixes = [inputs[0]];
    for (const input of inputs.slice(1)) prefixes.push(combine(op, prefixes.at(-1), input));
    const total = prefixes.at(-1);
    return made(
      inputs,
      ...{
        reduce: () => [atRoot(total), () => ({ op, root })],
        allreduce: () => [each(() => total), () => ({ op })],
        reduceScatter: () => [cut(total, counts), () => ({ op, counts: given })],
        scan: () => [prefixes, () => ({ op })],
        exclusiveScan: () => [[null, ...prefixes.slice(0, -1)], () => ({ op, exclusive: true })],
      }[kind](),
    );
  }
  if (kind === 'broadcast') {
    const inputs = each(() => array(count));
    return made(inputs, Array(size).fill(inputs[root]), () => ({ root }));
  }
  if (kind === 'alltoall') {
    const sent = each(someCounts);
    const inputs = each((rank) => array(sum(sent[rank])));
    const received = each((rank) => sent.map((row) => row[rank]));
    const starts = each(() => 0);
    const expected = each((rank) => {
      const output = new Type(sum(received[rank]));
      for (let from = 0, end = 0; from < size; from++) {
        for (let i = 0; i < sent[from][rank]; i++) output[end++] = inputs[from][starts[from]++];
      }
      return output;
    });
    return made(inputs, expected, (rank) => (uneven ? { sendCounts: sent[rank], recvCounts: received[rank] } : {}));
  }
  const parts = counts.map(array);
  const whole = join(Type, parts);
  if (kind === 'allgather') return made(parts, Array(size).fill(whole), () => ({ counts: given }));
  const rooted = (rank) => ({ root, counts: rank === root ? given : undefined });
  return kind === 'gather' ? made(parts, atRoot(whole), rooted) : made(atRoot(whole), parts, rooted);
}

/** Starts a rank's call before it returns, and resolves to its result, or to null if it gets none. */
export async function perform(world, { kind, Type, inputs, expected, options }, how = {}) {
  const { inPlace, inPool, intoPool = inPool, ...wait } = how;
  const { rank } = world;
  const allocate = (count, pooled) => (pooled ? world.alloc(Type, count) : new Type(count));
  const buffer = inputs[rank] && allocate(inputs[rank].length, inPool);
  buffer?.set(inputs[rank]);
  const replaces = kind === 'broadcast' || (inPlace && REDUCTIONS.includes(kind) && kind !== 'reduceScatter');
  const into = replaces ? buffer : allocate(expected[rank]?.length ?? buffer.length, intoPool);
  const needsInto = !replaces && (expected[rank] !== null || kind === 'exclusiveScan');
  try {
    await world[kind === 'exclusiveScan' ? 'scan' : kind](buffer, {
      ...options[rank],
      ...wait,
      ...(needsInto && { into }),
    });
    const result = expected[rank] && into.slice();
    const keepsInput = buffer !== null && (!replaces || result === null);
    if (keepsInput && !bytesOf(buffer).equals(bytesOf(inputs[rank]))) throw new Error(`${kind} changed its input`);
    return result;
  } finally {
    // Whatever still read them would now go wrong.
    for (const array of new Set([buffer ?? into, into])) {
      bytesOf(array).fill(0xa5);
      if (array === buffer ? inPool : intoPool) world.pool.free(array);
    }
  }
}

/** For `makeCase`. Arrays have up to `largest` elements, and blocks up to `largestBlock`. */
export function randomSettings(kind, random, largest, largestBlock = 4) {
  const Type = TYPES[random(TYPES.length)];
  const names = operatorsOf(Type);
  const operator = random(3) === 0 ? { Type: Uint32Array, op: compose } : { Type, op: names[random(names.length)] };
  const blocks = ['reduceScatter', 'gather', 'scatter', 'allgather', 'alltoall'].includes(kind);
  const count = random(8) === 0 ? 0 : 1 + random(blocks ? largestBlock : largest);
  return { kind, ...operator, count, uneven: random(2) === 0, seed: random(1e6) };
}

/** The ranks whose results are not the expected bits. */
export function wrongRanks({ expected }, results) {
  return [...expected.keys()].filter(
    (rank) => expected[rank] && !bytesOf(expected[rank]).equals(bytesOf(results[rank])),
  );
}
