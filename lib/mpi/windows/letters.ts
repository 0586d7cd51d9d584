// The messages of windows: a header, and then the bytes of a put or of an answer.

import { KiB } from '../../base/size.js';
import { isCount } from '../link.js';
import { isAtomic, KINDS, type Kind, WORD_BYTES } from './route.js';

export const HEADER_BYTES = 56;
export const MAX_LETTER_DATA = 256 * KiB;

/** The first four ask for a step. `'closed'` says that the sender has closed the window. */
const TYPES = [...KINDS, 'answer', 'refusal', 'closed'] as const;

export interface Letter {
  readonly type: (typeof TYPES)[number];
  /** The receiver's number for the window. */
  readonly window: number;
  /** Pairs a request with its answer. With `'closed'`, it is how many fences the sender has entered. */
  readonly serial: number;
  readonly offset: number;
  readonly bytes: number;
  readonly operand: bigint;
  readonly desired: bigint;
}

function dataBytes(type: Letter['type'], bytes: number): number {
  return type === 'put' || type === 'answer' ? bytes : 0;
}

/** The caller fills in the data. */
export function writeLetter(letter: Partial<Letter> & Pick<Letter, 'type' | 'serial'>): Buffer {
  const { type, window = 0, serial, offset = 0, bytes = 0, operand = 0n, desired = 0n } = letter;
  const buffer = Buffer.allocUnsafe(HEADER_BYTES + dataBytes(type, bytes));
  for (const [i, field] of [TYPES.indexOf(type), window, serial, offset, bytes].entries()) {
    buffer.writeDoubleLE(field, 8 * i);
  }
  buffer.writeBigUInt64LE(operand, 40);
  buffer.writeBigUInt64LE(desired, 48);
  return buffer;
}

/** Returns nothing if it is malformed. */
export function parseLetter(buffer: Buffer): Letter | undefined {
  if (buffer.length < HEADER_BYTES) return undefined;
  const fields = [0, 8, 16, 24, 32].map((at) => buffer.readDoubleLE(at));
  if (!fields.every((field) => isCount(field))) return undefined;
  const [code, window, serial, offset, bytes] = fields;
  const type = TYPES.at(code);
  if (type === undefined || bytes > MAX_LETTER_DATA) return undefined;
  if (buffer.length !== HEADER_BYTES + dataBytes(type, bytes)) return undefined;
  if (isAtomic(type as Kind) && bytes !== WORD_BYTES) return undefined;
  const [operand, desired] = [buffer.readBigUInt64LE(40), buffer.readBigUInt64LE(48)];
  return { type, window, serial, offset, bytes, operand, desired };
}
