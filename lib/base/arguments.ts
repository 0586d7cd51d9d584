import { inspect } from 'node:util';
import { RdmaError } from './errors.js';

export function show(value: unknown): string {
  try {
    return inspect(value, { depth: 0, maxArrayLength: 4, maxStringLength: 60, breakLength: Number.POSITIVE_INFINITY });
  } catch {
    // Such as a detached DataView, whose getters throw.
    return 'an object that cannot be read';
  }
}

/** For what the user's code has thrown, which may be anything. */
export function describeThrown(thrown: unknown): string {
  try {
    return String(thrown);
  } catch {
    return show(thrown);
  }
}

export function invalid(name: string, expected: string, received: unknown): RdmaError {
  return new RdmaError('ERR_INVALID_ARGUMENT', `Expected ${expected} for ${name}, but received ${show(received)}.`);
}

export function integer(name: string, value: unknown, least: number, most: number = Number.MAX_SAFE_INTEGER): number {
  if (Number.isInteger(value) && (value as number) >= least && (value as number) <= most) return value as number;
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  throw invalid(name, `an integer ${range}`, value);
}

export function optionalInteger(name: string, value: unknown, least: number, most?: number): number | undefined {
  return value === undefined ? undefined : integer(name, value, least, most);
}

/** The bits of a 64-bit integer, as unsigned. A negative one has the same bits in either reading. */
export function bits64(name: string, value: unknown): bigint {
  const big = Number.isSafeInteger(value) ? BigInt(value as number) : value;
  if (typeof big === 'bigint' && big >= -(2n ** 63n) && big < 2n ** 64n) return BigInt.asUintN(64, big);
  throw invalid(name, 'a bigint that fits in 64 bits, or a safe integer,', value);
}

export function oneOf<const T extends string | boolean>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  throw invalid(name, `one of ${choices.map(show).join(', ')}`, value);
}

export function boolean(name: string, value: unknown): boolean {
  return oneOf(name, value, [true, false]);
}

const NO_OPTIONS = Object.freeze({});

/** Checks that `given` is an options object, or is left out, and refuses an unknown option by name. */
export function knownOptions<T extends object>(
  caller: string,
  given: T | undefined,
  known: readonly (keyof T & string)[],
): Partial<T> {
  if (given === undefined) return NO_OPTIONS;
  if (typeof given !== 'object' || given === null || ArrayBuffer.isView(given) || Array.isArray(given)) {
    throw invalid(`the options of ${caller}`, 'an object', given);
  }
  for (const name in given) {
    // `includes` is a call into the engine, and every message would pay for it.
    let index = 0;
    while (index < known.length && known[index] !== name) index++;
    if (index === known.length) {
      throw new RdmaError('ERR_UNKNOWN_OPTION', `${caller} has no option ${show(name)}. It takes ${known.join(', ')}.`);
    }
  }
  return given;
}
