// The arithmetic of a Cartesian grid of ranks, in row-major order.
import { boolean, integer, invalid } from '../base/arguments.js';
import type { WaitOptions } from '../base/deadline.js';

const MAX_DIMS = 20;

export interface CartesianOptions extends WaitOptions {
  /** The ranks along each axis, whose product is the communicator's size. Or the number of axes, for balanced lengths. */
  dims: number | readonly number[];
  /** Whether each axis wraps around, or one answer for all of them. None does if left out. */
  periodic?: boolean | readonly boolean[];
}

/** The two ends of a shift, as `sendrecv` takes them. Past the edge of an axis that does not wrap, an end is `null`. */
export interface Shift {
  /** The rank that lies so far ahead. */
  to: number | null;
  /** The rank that lies so far behind. */
  from: number | null;
}

export interface GridShape {
  readonly dims: readonly number[];
  readonly periodic: readonly boolean[];
}

/** So many factors of `size`, the largest first, and each as small as those before it allow. */
export function balancedDims(size: number, axes: number, most: number = size): number[] | undefined {
  if (axes === 1) return size <= most ? [size] : undefined;
  for (let first = Math.floor(size ** (1 / axes)); first <= Math.min(size, most); first++) {
    const rest = size % first === 0 ? balancedDims(size / first, axes - 1, first) : undefined;
    if (rest !== undefined) return [first, ...rest];
  }
  return undefined;
}

export function gridShapeOf(size: number, given: Partial<CartesianOptions>): GridShape {
  const { dims: asked, periodic = false } = given;
  if (!Array.isArray(asked) && typeof asked !== 'number') {
    throw invalid('dims', 'a plain array of lengths, or the number of axes,', asked);
  }
  const dims = Array.isArray(asked)
    ? Array.from(asked, (length, axis) => integer(`dims[${axis}]`, length, 1))
    : (balancedDims(size, integer('dims', asked, 1, MAX_DIMS)) as number[]);
  if (dims.length === 0 || dims.length > MAX_DIMS || dims.reduce((product, length) => product * length) !== size) {
    throw invalid('dims', `1 to ${MAX_DIMS} lengths whose product is the ${size} ranks, or their number,`, asked);
  }
  if (Array.isArray(periodic) && periodic.length !== dims.length) {
    throw invalid('periodic', `a boolean, or one for each of the ${dims.length} axes,`, periodic);
  }
  const wraps = (axis: number): boolean =>
    Array.isArray(periodic) ? boolean(`periodic[${axis}]`, periodic[axis]) : boolean('periodic', periodic);
  return { dims: Object.freeze(dims), periodic: Object.freeze(dims.map((_, axis) => wraps(axis))) };
}

function strideOf(dims: readonly number[], axis: number): number {
  return dims.slice(axis + 1).reduce((product, length) => product * length, 1);
}

export function coordsOf({ dims }: GridShape, rank: number): number[] {
  return dims.map((length, axis) => Math.floor(rank / strideOf(dims, axis)) % length);
}

export function shiftOf({ dims, periodic }: GridShape, rank: number, axis: number, distance: number): Shift {
  const length = dims[integer('axis', axis, 0, dims.length - 1)];
  const stride = strideOf(dims, axis);
  const own = Math.floor(rank / stride) % length;
  const rankAt = (offset: number): number | null => {
    const place = periodic[axis] ? (own + (offset % length) + length) % length : own + offset;
    return place >= 0 && place < length ? rank + (place - own) * stride : null;
  };
  return { to: rankAt(integer('distance', distance, Number.MIN_SAFE_INTEGER)), from: rankAt(-distance) };
}
