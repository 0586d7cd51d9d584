// What a slot holds. The peer may change it at any time, so each field is read once, and then checked.
import { KiB } from '../../base/size.js';
import { type Envelope, isCount, MAX_MESSAGE } from '../link.js';
import { PAYLOAD_BYTES, PAYLOADS, PIPE_CHUNK, type Segment } from './segment.js';

export const EAGER = 1;
export const OFFER = 2;
/** From the receiver: the offer is done with. */
export const ACKNOWLEDGE = 3;
/** From the receiver: copy chunks of this offer to a place in my pool, or else into the pipe. */
export const HELP = 4;

/** As a region: the memory is not in a pool that the peer has mapped. */
export const NO_REGION = -1;

// In words. An eager frame has its size above the kind, and then its bytes, or where they are.
export const KIND = 1;
export const KIND_BITS = 4;
const CONTEXT = 2;
const TAG = 3;
export const FIRST_TICKET = 2;
export const INLINE = 8;
export const INLINE_BYTES = 32;
export const ID = 12;
export const REGION = 13;
// In doubles.
const SIGNATURE = 2;
const COUNT = 3;
export const BYTES = 4;
export const OFFSET = 5;

export function writeEnvelope({ words, numbers }: Segment, at: number, envelope: Envelope): void {
  words[at + CONTEXT] = envelope.context;
  words[at + TAG] = envelope.tag;
  numbers[(at >> 1) + SIGNATURE] = envelope.signature;
  numbers[(at >> 1) + COUNT] = envelope.count;
}

/** Says whether it is valid. */
export function readEnvelope({ words, numbers }: Segment, at: number, bytes: number, into: Envelope): boolean {
  const context = words[at + CONTEXT];
  const tag = words[at + TAG];
  const signature = numbers[(at >> 1) + SIGNATURE];
  const count = numbers[(at >> 1) + COUNT];
  if ((context | tag) < 0 || !isCount(signature) || !isCount(count) || !isCount(bytes, MAX_MESSAGE)) {
    return false;
  }
  into.context = context;
  into.tag = tag;
  into.signature = signature;
  into.count = count;
  into.bytes = bytes;
  return true;
}

/** Where in the segment an eager frame's bytes are, or -1 if that is outside the room for them. */
export function payloadOf({ words }: Segment, at: number, bytes: number): number {
  if (bytes <= INLINE_BYTES) return 4 * (at + INLINE);
  const offset = words[at + INLINE];
  return offset >= 0 && offset + bytes <= PAYLOAD_BYTES ? PAYLOADS + offset : -1;
}

/** Both ends cut a transfer alike. Eight chunks or more let them share it evenly. */
export function chunkBytes(bytes: number, piped: boolean): number {
  if (piped) return PIPE_CHUNK;
  return Math.min(256 * KiB, Math.max(16 * KiB, Math.ceil(bytes / (32 * KiB)) * 4 * KiB));
}
