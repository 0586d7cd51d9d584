// What the arrays hold, and what a reduction must make of it. Contents follow from an id, so any rank can compute
// what any other has sent.
import { Random } from './random.js';

const FLOATS = [Float32Array, Float64Array];
const BIGINTS = [BigInt64Array, BigUint64Array];
const INTEGERS = [Int8Array, Uint8Array, Uint8ClampedArray, Int16Array, Uint16Array, Int32Array, Uint32Array];
export const TYPES = [...INTEGERS, ...BIGINTS, ...FLOATS];

/**
 * Contents repeat after this many elements, so that the model costs little more than a copy. It is prime, so that a
 * block or a segment in the wrong place still differs.
 */
const PERIOD = 1021;

export const range = (length) => Array.from({ length }, (_, index) => index);
export const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
export const bytesOf = (view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength);
export const concat = (views) => Buffer.concat(views.map(bytesOf));

function repeat(period, count) {
  const array = new period.constructor(count);
  if (count > 0) bytesOf(array).fill(bytesOf(period));
  return array;
}

/** Random bits. `id` is a list of integers. */
export function contents(Type, count, id) {
  const random = new Random(...id);
  const length = Math.min(count, PERIOD);
  const words = new Uint32Array(Math.ceil((length * Type.BYTES_PER_ELEMENT) / 4));
  for (let index = 0; index < words.length; index++) words[index] = random.uint32();
  return repeat(new Type(words.buffer, 0, length), count);
}

/**
 * A user's operator that is associative, and whose result depends on every operand and on their order. An operand's
 * two hexadecimal digits are the factor and the term of a map x → factor · x + term modulo 16, and the maps compose.
 */
function compose(a, b) {
  const [first, second] = [Number(a), Number(b)];
  const factor = (first >> 4) * (second >> 4);
  const term = first * (second >> 4) + second;
  const map = ((factor & 15) << 4) | (term & 15);
  return typeof a === 'bigint' ? BigInt(map) : map;
}

const ON_FLOATS = { sum: (a, b) => a + b, prod: (a, b) => a * b, min: Math.min, max: Math.max };
const ON_BIGINTS = {
  ...ON_FLOATS,
  // biome-ignore lint/complexity/useMathMinMax: Math.min refuses bigints.
  min: (a, b) => (b < a ? b : a),
  // biome-ignore lint/complexity/useMathMinMax: Math.max refuses bigints.
  max: (a, b) => (b > a ? b : a),
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
};

export const operatorsOf = (Type) => [...Object.keys(FLOATS.includes(Type) ? ON_FLOATS : ON_BIGINTS), compose];

/** One rank's input to a reduction. No float result is rounded, so the order of evaluation cannot change its bits. */
export function operand(Type, count, id, op) {
  if (op !== compose && !FLOATS.includes(Type)) return contents(Type, count, id);
  const random = new Random(...id);
  const draw = () => {
    // An odd factor has an inverse, so no operand hides those before it.
    if (op === compose) return (BIGINTS.includes(Type) ? BigInt : Number)(random.below(256) | 16);
    if (op === 'prod') return random.pick([1, -1, 2, -2, 0.5]);
    if (op !== 'sum' && random.oneIn(4)) return random.pick([0, -0, Infinity, -Infinity]);
    return random.below(4001) - 2000;
  };
  return repeat(Type.from(range(Math.min(count, PERIOD)), draw), count);
}

function combinerOf(Type, op) {
  if (op === compose) return compose;
  if (FLOATS.includes(Type)) return ON_FLOATS[op];
  if (BIGINTS.includes(Type)) return ON_BIGINTS[op];
  return (a, b) => Number(BigInt.asUintN(8 * Type.BYTES_PER_ELEMENT, ON_BIGINTS[op](BigInt(a), BigInt(b))));
}

/** The operands with these ids, combined from left to right. */
export function reduction(Type, count, ids, op) {
  const combine = combinerOf(Type, op);
  const periods = ids.map((id) => operand(Type, Math.min(count, PERIOD), id, op));
  const result = periods.reduce((left, right) => left.map((element, index) => combine(element, right[index])));
  return repeat(result, count);
}
