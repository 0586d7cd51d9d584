// What goes over the sockets: descriptors, and the bell that wakes a sleeper.

import { isCount } from '../link.js';
import { type Card, TOKEN_BYTES, VERSION } from './card.js';

export const BOARD_REGION = -2;
export const NOTE_BYTES = 8 + TOKEN_BYTES;

const HELLO = 1;
const REGION = 2;

export const BELL: Buffer = Buffer.of(0);

export type Note =
  | { kind: 'bell' }
  /** With the descriptor of the caller's channel to us. */
  | { kind: 'hello'; rank: number; token: Buffer }
  | { kind: 'region'; region: number; bytes: number };

function note(kind: number, number: number): Buffer {
  const bytes = Buffer.alloc(NOTE_BYTES);
  bytes[0] = kind;
  bytes[1] = VERSION;
  bytes.writeInt32LE(number, 4);
  return bytes;
}

export function helloNote(rank: number, callee: Card): Buffer {
  return note(HELLO, rank).fill(callee.token, 8);
}

export function regionNote(region: number, size: number): Buffer {
  const bytes = note(REGION, region);
  bytes.writeDoubleLE(size, 8);
  return bytes;
}

/** Returns nothing for one that is not valid. */
export function parseNote(bytes: Buffer): Note | undefined {
  if (bytes.equals(BELL)) return { kind: 'bell' };
  if (bytes.length !== NOTE_BYTES || bytes[1] !== VERSION) return undefined;
  const number = bytes.readInt32LE(4);
  if (bytes[0] === HELLO) return { kind: 'hello', rank: number, token: bytes.subarray(8) };
  const size = bytes.readDoubleLE(8);
  const valid = bytes[0] === REGION && isCount(size) && (number >= 0 ? size > 0 : number === BOARD_REGION);
  return valid ? { kind: 'region', region: number, bytes: size } : undefined;
}
