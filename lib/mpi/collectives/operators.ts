// The operators of reductions, and how they are applied.
import { AsyncResource } from 'node:async_hooks';
import { isPromise } from 'node:util/types';
import { describeThrown, invalid, show } from '../../base/arguments.js';
import { core } from '../../base/core-addon.js';
import { RdmaError } from '../../base/errors.js';
import type { ElementType } from '../../memory/element-types.js';
import { Span } from '../../memory/span.js';
import type { Engine } from '../core/engine.js';

/** In the order of native/core/reduction_paths.h. */
export const OPERATOR_NAMES = ['sum', 'prod', 'min', 'max', 'and', 'or', 'xor'] as const satisfies OperatorName[];
export type OperatorName = 'sum' | 'prod' | 'min' | 'max' | 'and' | 'or' | 'xor';

type ElementFunction = (a: never, b: never) => unknown;

export interface Operator {
  /** Its place in OPERATOR_NAMES, or the one after them for a user's function. */
  readonly code: number;
  /** What to call for each pair of elements, where the addon cannot do the work. */
  readonly call: ElementFunction | undefined;
  /** For a user's function, the async context of the collective's caller. It runs in whichever poll brings its data. */
  readonly scope: AsyncResource | undefined;
}

const NATIVE = new Map<unknown, Operator>(
  OPERATOR_NAMES.map((name, code) => [name, { code, call: undefined, scope: undefined }]),
);
/** The operators that floats have, for a type that the addon lacks. */
const ARITHMETIC: readonly ((a: number, b: number) => number)[] = [
  (a, b) => a + b,
  (a, b) => a * b,
  Math.min,
  Math.max,
];

const SUM = NATIVE.get('sum') as Operator;

export function operatorOf(op: unknown, type: ElementType): Operator {
  return (op === undefined || op === 'sum') && type.nativeCode !== undefined ? SUM : otherOperatorOf(op, type);
}

export function hasOperator({ floating }: ElementType, code: number): boolean {
  return code < (floating ? ARITHMETIC : OPERATOR_NAMES).length;
}

function otherOperatorOf(op: unknown, type: ElementType): Operator {
  if (typeof op === 'function') {
    return { code: OPERATOR_NAMES.length, call: op as ElementFunction, scope: new AsyncResource('RdmaOperator') };
  }
  const operator = NATIVE.get(op === undefined ? 'sum' : op);
  if (operator === undefined) throw invalid('op', `a function or one of ${OPERATOR_NAMES.map(show).join(', ')}`, op);
  const { code } = operator;
  if (!hasOperator(type, code)) throw invalid('op', `an operator that a ${type.name} has`, op);
  return type.nativeCode === undefined ? { code, call: ARITHMETIC[code], scope: undefined } : operator;
}

/** Places in the addon's `reduceOperands`. It takes up to 32 inputs and as many outputs, by their addresses. */
export const enum Reduce {
  Operator,
  Element,
  Bytes,
  InputCount,
  OutputCount,
  Inputs,
  Outputs = Inputs + 32,
}

/** Once the addresses are in `reduceOperands`. Each output gets the two or more inputs, combined in their order. */
export function reduceNatively(op: Operator, type: ElementType, bytes: number, inputs: number, outputs: number): void {
  const addon = core();
  const { reduceOperands } = addon;
  reduceOperands[Reduce.Operator] = op.code;
  reduceOperands[Reduce.Element] = type.nativeCode as number;
  reduceOperands[Reduce.Bytes] = bytes;
  reduceOperands[Reduce.InputCount] = inputs;
  reduceOperands[Reduce.OutputCount] = outputs;
  addon.reduce();
}

/** `to = left op right`, over spans of one size. */
export function applyOperator(
  engine: Engine,
  operator: Operator,
  type: ElementType,
  to: Span,
  left: Span,
  right: Span,
): void {
  const { call, scope } = operator;
  if (call !== undefined) {
    const apply = (): void => applyFunction(call, type, to, left, right, engine.rank);
    engine.callUser(scope === undefined ? apply : () => scope.runInAsyncScope(apply));
    return;
  }
  const { reduceOperands } = core();
  reduceOperands[Reduce.Inputs] = left.locate();
  reduceOperands[Reduce.Inputs + 1] = right.locate();
  reduceOperands[Reduce.Outputs] = to.locate();
  reduceNatively(operator, type, to.bytes, 2, 1);
}

export function operatorError(worldRank: number, cause: unknown): RdmaError {
  const message = `The function given as op failed on rank ${worldRank} of the world: ${describeThrown(cause)}`;
  return new RdmaError('ERR_OPERATOR', message, { rank: worldRank, cause });
}

/** A promise would pass for NaN, or for an operand of the next call. */
export function unlessPromise<T>(result: T): T {
  if (typeof result !== 'object' || !isPromise(result)) return result;
  result.catch(() => {});
  throw new TypeError('It returned a promise. Use a function that is not async.');
}

const BATCH_BYTES = 32 * 1024;

/** It works on copies, since the function may free or detach the arrays, and scratch has no array at all. */
function applyFunction(
  call: ElementFunction,
  type: ElementType,
  to: Span,
  left: Span,
  right: Span,
  worldRank: number,
): void {
  const Type = Reflect.get(globalThis, type.name) as new (length: number) => ArrayBufferView & Record<number, never>;
  const batch = Math.min(to.bytes, BATCH_BYTES);
  const a = new Type(batch / type.bytes);
  const b = new Type(batch / type.bytes);
  for (let start = 0; start < to.bytes; start += batch) {
    const bytes = Math.min(batch, to.bytes - start);
    const results = new Span(a, 0, bytes, undefined);
    results.fill(left.slice(start, bytes));
    new Span(b, 0, bytes, undefined).fill(right.slice(start, bytes));
    try {
      for (let i = 0, count = bytes / type.bytes; i < count; i++) a[i] = unlessPromise(call(a[i], b[i])) as never;
    } catch (cause) {
      throw operatorError(worldRank, cause);
    }
    to.slice(start, bytes).fill(results);
  }
}
