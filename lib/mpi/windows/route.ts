import { copyBytes } from '../../base/copy.js';
import { core } from '../../base/core-addon.js';
import { RdmaError } from '../../base/errors.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import type { Done } from '../link.js';

export const KINDS = ['put', 'get', 'fetchAdd', 'compareSwap'] as const;
export type Kind = (typeof KINDS)[number];
export const WORD_BYTES = 8;

/** An access to a window, or one piece of it. */
export interface Step {
  readonly kind: Kind;
  /** In bytes from the start of the target's array. */
  readonly offset: number;
  /** The origin's bytes. An atomic leaves the old value here. */
  readonly span: Span;
  /** Unsigned: what is added or expected, and what is swapped in. */
  readonly operand: bigint;
  readonly desired: bigint;
}

/** Hears that a step is no longer wanted. True if its span is free at once, though `done` is still to come. */
export type Recall = (reason: RdmaError) => boolean;

/** One way to one rank's array. It trusts its steps to be in range. */
export interface Route {
  /** The most bytes in one step. An access can be given up between two steps. */
  stepBytes(patient: boolean): number;
  /** `done` may be called before this returns. */
  start(step: Step, done: Done): Recall | undefined;
}

export function isAtomic(kind: Kind): boolean {
  return kind === 'fetchAdd' || kind === 'compareSwap';
}

const oldValue = new BigUint64Array(1);

/** Carries a step out with the CPU, on the array that is mapped at `address`. */
export function perform({ kind, offset, span, operand, desired }: Step, address: number): RdmaError | undefined {
  const { fetchAdd, compareSwap } = core();
  let copied: boolean;
  if (kind === 'put') copied = copyBytes(address, offset, span.base, span.offset, span.bytes);
  else if (kind === 'get') copied = copyBytes(span.base, span.offset, address, offset, span.bytes);
  else {
    const word = address + offset;
    oldValue[0] = kind === 'fetchAdd' ? fetchAdd(word, operand) : compareSwap(word, operand, desired);
    copied = copyBytes(span.base, span.offset, oldValue, 0, WORD_BYTES);
  }
  return copied ? undefined : detachedError();
}

export function closedThereError(rank: number): RdmaError {
  const message = `Rank ${rank} has closed its window. Have all ranks call fence before any of them closes it.`;
  return new RdmaError('ERR_CLOSED', message, { rank });
}
