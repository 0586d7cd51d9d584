// Checks the buffers and the counts that a collective is given. Each buffer is named `buffer` or `into`.
import { integer, invalid } from '../../base/arguments.js';
import { RdmaError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { Span } from '../../memory/span.js';
import { typeNameOf } from '../../memory/views.js';
import { MAX_MESSAGE } from '../core/envelope.js';
import type { Starts } from './call.js';

/** Our place in a communicator. */
export interface Member {
  readonly rank: number;
  readonly size: number;
}

export type OperandName = 'buffer' | 'into';

function otherThan(name: OperandName): OperandName {
  return name === 'into' ? 'buffer' : 'into';
}

export function operandOf(name: OperandName, view: unknown): Span {
  const span = Span.of(name, view as ArrayBufferView);
  if (span.bytes > MAX_MESSAGE) throw tooLarge(name);
  return span;
}

export function refuse(message: string): never {
  throw new RdmaError('ERR_INVALID_ARGUMENT', message);
}

export function requireCount(name: OperandName, span: Span, needed: number): void {
  if (span.count !== needed) throw wrongCount(name, span, needed);
}

/** Two buffers have one type. They lie apart, or else `part` is just the `count` elements of `whole` at `start`. */
export function requirePair(whole: Span, partName: OperandName, part: Span, start: number, count: number): void {
  if (whole.type !== part.type) throw wrongType(whole, partName, part);
  requireCount(partName, part, count);
  if (whole.overlaps(part) && part.address() !== whole.address() + start * whole.elementBytes) throw overlap(partName);
}

/** Where the result of a reduction goes. */
export function resultOf(input: Span, into: unknown): Span {
  if (into === undefined || into === null) return input;
  const output = operandOf('into', into);
  requirePair(input, 'into', output, 0, input.count);
  return output;
}

/** Turns a caller's counts, if there are any, into starts. */
export function startsOf({ size }: Member, name: string, given: unknown): Starts | undefined {
  return given === undefined || given === null ? undefined : sumCounts(size, name, given);
}

function sumCounts(size: number, name: string, given: unknown): Starts {
  const list = given as ArrayLike<unknown>;
  if ((!Array.isArray(given) && typeNameOf(given) === undefined) || list.length !== size) {
    throw invalid(name, `an array of ${size} counts, one for each rank,`, given);
  }
  const starts = [0];
  for (let rank = 0; rank < size; rank++) {
    const count = list[rank];
    const isValid = Number.isInteger(count) && (count as number) >= 0 && (count as number) <= MAX_MESSAGE;
    starts.push(starts[rank] + (isValid ? (count as number) : integer(`${name}[${rank}]`, count, 0, MAX_MESSAGE)));
  }
  return starts;
}

/**
 * Checks that a buffer divides among the ranks, by their starts or else evenly. Returns the elements in each block, or 0
 * if there are starts. `option` is the name of the counts.
 */
export function blockOf(
  { size }: Member,
  name: OperandName,
  whole: Span,
  starts: Starts | undefined,
  option: string,
): number {
  if (starts !== undefined) {
    requireCount(name, whole, starts[size]);
    return 0;
  }
  const block = Math.floor(whole.count / size);
  if (block * size !== whole.count) throw notDivisible(name, whole.count, size, option);
  return block;
}

/** `blockOf`, where the other buffer, `part`, has the size of this rank's block. */
export function blockAround(
  member: Member,
  name: OperandName,
  whole: Span,
  part: Span,
  starts: Starts | undefined,
): number {
  const { rank } = member;
  const block = blockOf(member, name, whole, starts, 'counts');
  const start = starts === undefined ? rank * block : starts[rank];
  requirePair(whole, otherThan(name), part, start, starts === undefined ? block : starts[rank + 1] - start);
  return block;
}

// The errors are made apart, so that the checks stay small enough for V8 to inline.

function tooLarge(name: OperandName): RdmaError {
  const limit = formatSize(MAX_MESSAGE);
  return new RdmaError('ERR_TOO_LARGE', `A collective takes at most ${limit} for ${name}. Use several calls.`);
}

function wrongCount(name: OperandName, span: Span, needed: number): RdmaError {
  const message = `Expected ${needed} elements in ${name}, but it has ${span.count}. Pass a subarray that fits.`;
  return new RdmaError('ERR_INVALID_ARGUMENT', message);
}

function wrongType(whole: Span, partName: OperandName, part: Span): RdmaError {
  const types = `${otherThan(partName)} is a ${whole.type.name} and ${partName} is a ${part.type.name}`;
  return new RdmaError('ERR_INVALID_ARGUMENT', `Expected one type, but ${types}.`);
}

function overlap(partName: OperandName): RdmaError {
  const message = `The ${otherThan(partName)} and ${partName} arguments partly overlap. Give each its own memory.`;
  return new RdmaError('ERR_INVALID_ARGUMENT', message);
}

function notDivisible(name: OperandName, count: number, size: number, option: string): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    `The ${count} elements of ${name} do not divide among ${size} ranks. Give each rank's count in ${option}.`,
  );
}
