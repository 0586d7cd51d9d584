import { invalid } from './arguments.js';

/** A number of bytes, or a string such as `64MiB`, `64M` or `64 mib`. Units are powers of 1,024. */
export type Size = number | string;

/**
 * The first value of a field that will hold fractions or large numbers. V8 takes 0 for a small integer, and would change
 * the object's shape at the first such value, and compile all the code that uses it again.
 */
export const DOUBLE_ZERO = -0;

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

const PREFIXES = 'KMGT';
const SIZE = /^(\d{1,16}(?:\.\d{1,16})?) *(?:([kmgt])(?:i?b)?|b)?$/i;

function fromText(text: string): number | undefined {
  const match = SIZE.exec(text.trim());
  if (match === null) return undefined;
  const power = match[2] === undefined ? 0 : PREFIXES.indexOf(match[2].toUpperCase()) + 1;
  return Number(match[1]) * KiB ** power;
}

export function parseSize(name: string, size: unknown, least: number = 0): number {
  const bytes = typeof size === 'string' ? fromText(size) : size;
  if (Number.isSafeInteger(bytes) && (bytes as number) >= least) return bytes as number;
  throw invalid(name, `a whole number of bytes, ${least} or more, or a size such as '64MiB'`, size);
}

/** Exact: the largest unit that divides the size. */
export function formatSize(bytes: number): string {
  for (let power = PREFIXES.length; power > 0; power--) {
    if (bytes > 0 && bytes % KiB ** power === 0) return `${bytes / KiB ** power} ${PREFIXES[power - 1]}iB`;
  }
  return `${bytes} B`;
}

export function roundUp(value: number, step: number): number {
  return Math.ceil(value / step) * step;
}

export function roundDown(value: number, step: number): number {
  return Math.floor(value / step) * step;
}
