import { RdmaError } from '../../base/errors.js';
import { ELEMENT_TYPES, type ElementType } from '../collectives/elements.js';
import { protocolError } from '../errors.js';
import { isCount } from '../link.js';
import { passLength } from '../shm-link/openings.js';
import { WORD_BYTES } from './route.js';

/** What a rank tells the others about its part of a window. */
export interface Card {
  readonly type: ElementType;
  readonly bytes: number;
  /** How far its array begins past a multiple of 8 bytes. */
  readonly skew: number;
  /** For the NIC, or 0. */
  readonly rkey: number;
  readonly address: number;
  /** For its neighbours. */
  readonly pass: ArrayLike<number>;
}

const FIELDS = 5;
export const CARD_LENGTH = FIELDS + passLength(1);

export function encodeCard({ type, bytes, skew, rkey, address, pass }: Card): Float64Array {
  const numbers = new Float64Array(CARD_LENGTH);
  numbers.set([type.code, bytes, skew, rkey, address]);
  numbers.set(pass, FIELDS);
  return numbers;
}

export function parseCard(numbers: Float64Array, peer: number): Card {
  const [code, bytes, skew, rkey, address] = numbers;
  const counts = [...numbers, address + bytes].every((number) => isCount(number));
  if (!counts || code >= ELEMENT_TYPES.length || skew >= WORD_BYTES || rkey >= 2 ** 32) {
    throw protocolError(peer, 'a malformed description of its window');
  }
  return { type: ELEMENT_TYPES[code], bytes, skew, rkey, address, pass: numbers.subarray(FIELDS) };
}

/** Turns an offset in elements of the card's array into one in bytes, and checks what is accessed there. */
export function locate(card: Card, peer: number, offset: number, bytes: number, atomic: boolean): number {
  const { type } = card;
  const start = offset * type.bytes;
  if (start + bytes > card.bytes) {
    throw new RdmaError(
      'ERR_OUT_OF_RANGE',
      `${bytes} bytes at element ${offset} do not fit in the window of rank ${peer}, a ${type.name} of ` +
        `${card.bytes / type.bytes} elements. Pass a subarray or a smaller offset.`,
      { rank: peer },
    );
  }
  if (atomic && (card.skew + start) % WORD_BYTES !== 0) {
    throw new RdmaError(
      'ERR_INVALID_ARGUMENT',
      `Element ${offset} of rank ${peer}'s ${type.name} is not at a multiple of 8 bytes, as an atomic must be. ` +
        'Choose another offset, or make the window of a BigInt64Array.',
      { rank: peer },
    );
  }
  return start;
}
