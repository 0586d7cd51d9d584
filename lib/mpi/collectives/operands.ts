// Checks the buffers and the counts that a collective is given.
import { integer, invalid } from '../../base/arguments.js';
import { RdmaError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { Span } from '../../memory/span.js';
import { typeNameOf } from '../../memory/views.js';
import { MAX_MESSAGE } from '../core/envelope.js';
import { type Bounds, boundsOf } from './algorithms/schedule.js';
import { type ElementType, elementTypeOf } from './operators.js';

/** Our place in a communicator. */
export interface Member {
  readonly rank: number;
  readonly size: number;
}

export interface Operand {
  readonly name: string;
  readonly span: Span;
  readonly type: ElementType;
  readonly count: number;
}

export function operandOf(name: string, view: unknown): Operand {
  const span = Span.of(name, view as ArrayBufferView);
  if (span.bytes > MAX_MESSAGE) {
    const limit = formatSize(MAX_MESSAGE);
    throw new RdmaError('ERR_TOO_LARGE', `A collective takes at most ${limit} for ${name}. Use several calls.`);
  }
  const type = elementTypeOf(view as ArrayBufferView);
  return { name, span, type, count: span.bytes / type.bytes };
}

export function refuse(message: string): never {
  throw new RdmaError('ERR_INVALID_ARGUMENT', message);
}

export function requireCount({ name, count }: Operand, needed: number): void {
  if (count !== needed)
    refuse(`Expected ${needed} elements in ${name}, but it has ${count}. Pass a subarray that fits.`);
}

/** Two buffers have one type. They lie apart, or else `part` is just the `count` elements of `whole` at `start`. */
export function requirePair(whole: Operand, part: Operand, start: number, count: number): void {
  if (whole.type !== part.type) {
    refuse(`Expected one type, but ${whole.name} is a ${whole.type.name} and ${part.name} is a ${part.type.name}.`);
  }
  requireCount(part, count);
  if (whole.span.overlaps(part.span) && part.span.address() !== whole.span.address() + start * whole.type.bytes) {
    refuse(`The ${whole.name} and ${part.name} arguments partly overlap. Give each its own memory.`);
  }
}

/** Where the result of a reduction goes. */
export function resultOf(input: Operand, into: unknown): Span {
  if (into === undefined || into === null) return input.span;
  const output = operandOf('into', into);
  requirePair(input, output, 0, input.count);
  return output.span;
}

export function countsOf({ size }: Member, name: string, given: unknown): number[] | undefined {
  if (given === undefined || given === null) return undefined;
  const list = given as ArrayLike<unknown>;
  if ((!Array.isArray(given) && typeNameOf(given) === undefined) || list.length !== size) {
    throw invalid(name, `an array of ${size} counts, one for each rank,`, given);
  }
  return Array.from({ length: size }, (_, rank) => integer(`${name}[${rank}]`, list[rank], 0, MAX_MESSAGE));
}

/** Divides a buffer among the ranks, by their counts or evenly. `option` is the name of the counts. */
export function divide(
  { size }: Member,
  whole: Operand,
  counts: readonly number[] | undefined,
  option: string,
): Bounds {
  if (counts !== undefined) {
    const bounds = boundsOf(counts);
    requireCount(whole, bounds(size));
    return bounds;
  }
  if (whole.count % size !== 0) {
    refuse(
      `The ${whole.count} elements of ${whole.name} do not divide among ${size} ranks. Give each rank's count in ${option}.`,
    );
  }
  return (block) => block * (whole.count / size);
}

/** Divides `whole`, where `part` has the size of this rank's block. */
export function divideAround(
  group: Member,
  whole: Operand,
  part: Operand,
  counts: readonly number[] | undefined,
): Bounds {
  const bounds = divide(group, whole, counts, 'counts');
  requirePair(whole, part, bounds(group.rank), bounds(group.rank + 1) - bounds(group.rank));
  return bounds;
}
