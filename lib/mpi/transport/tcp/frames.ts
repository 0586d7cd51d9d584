// The frames that travel on a TCP connection. A large message goes like this, and other frames may come between its chunks:
//
//   sender                                        receiver
//            --- RTS: send's handle, prefix -->   matches it, now or later
//            <-- CTS: both handles -------------  or DISCARD, and the send succeeds
//            --- DATA: a chunk --------------->   reads it straight into the receive's buffer
//            --- DATA ------------------------>
//   finish   --- FIN ------------------------->   finish
//
// The prefix is the start of the message, which keeps the network busy until the CTS comes. It is kept only if its receive
// is waiting, and is otherwise sent again. So a sender adds one only while its last RTS has found its receive waiting.
// If a prefix that is kept is the whole message, the CTS ends the transfer.
//
// Only our own calls of the kernel touch a buffer, so closing the socket stops a transfer for certain, and a send that is
// cancelled simply goes on from its copy. A sender whose buffer has been detached fills up its chunk, and ends with NAK.
//
// Every frame has this header, in the processor's byte order:
//
//   0 kind    4 credits    8 context    12 tag    16 bytes (f64)    24 signature (f64)    32 count (f64)
//   40 the send's handle    44 the receive's handle, or the size of an RTS's prefix
//
// The `bytes` of an eager message follow it, padded to a multiple of 8. A prefix or a chunk follows it as it is.
import { KiB, MiB } from '../../../base/size.js';
import { type Envelope, isCount, MAX_EAGER_LIMIT, MAX_MESSAGE } from '../../core/envelope.js';
import { blankRts, type Rts } from '../../core/request.js';
import type { FrameBuffer } from '../frame-buffer.js';

export const HEADER_BYTES = 48;
export const MAX_PREFIX: number = 256 * KiB;
export const MAX_CHUNK: number = 4 * MiB;

export const enum FrameKind {
  Eager = 1,
  Rts,
  Cts,
  /** A CTS of a receive that was waiting for the RTS, and has its prefix. */
  PromptCts,
  Discard,
  Data,
  Fin,
  Nak,
  /** It has only credits. */
  Credit,
  /** The sender is closing with all the other ranks, so the end that follows is no failure. */
  Bye,
}

/**
 * A rank holds its peer back by returning no credits, since it has to go on reading for its own sends' sake. This many may
 * be spent and not returned.
 */
export const CREDITS: number = 512 * KiB;

/** What a message costs, with so many eager bytes. */
export function costOf(eagerBytes: number): number {
  return 256 + eagerBytes;
}

export function paddingOf(eagerBytes: number): number {
  return -eagerBytes & 7;
}

/** A header that has been parsed. It serves the core as an envelope or an RTS. */
export interface Frame extends Rts {
  kind: FrameKind;
  credits: number;
  /** Of an RTS, the size of its prefix. */
  receiveHandle: number;
}

export function blankFrame(peer: number): Frame {
  return { ...blankRts(), peer, kind: FrameKind.Credit, credits: 0, receiveHandle: 0 };
}

/** `at` is a multiple of 8, as in `parseHeader`. */
export function writeHeader(
  { words, numbers }: FrameBuffer,
  at: number,
  kind: FrameKind,
  credits: number,
  { context, tag, bytes, signature, count }: Envelope,
  sendHandle: number,
  receiveHandle: number,
): void {
  const word = at >> 2;
  const number = at >> 3;
  words[word] = kind;
  words[word + 1] = credits;
  words[word + 2] = context;
  words[word + 3] = tag;
  numbers[number + 2] = bytes;
  numbers[number + 3] = signature;
  numbers[number + 4] = count;
  words[word + 10] = sendHandle;
  words[word + 11] = receiveHandle;
}

/** Fills `frame`. Returns what is wrong with the header, if anything is. */
export function parseHeader({ words, numbers }: FrameBuffer, at: number, frame: Frame): string | undefined {
  const word = at >> 2;
  const number = at >> 3;
  const kind = words[word];
  const bytes = numbers[number + 2];
  if (kind < FrameKind.Eager || kind > FrameKind.Bye) return 'a frame of an unknown kind';
  if ((words[word + 1] | words[word + 2] | words[word + 3] | words[word + 10] | words[word + 11]) < 0) {
    return 'a negative number in a frame';
  }
  const most = kind === FrameKind.Eager ? MAX_EAGER_LIMIT : kind === FrameKind.Data ? MAX_CHUNK : MAX_MESSAGE;
  if (!isCount(bytes, most)) return `a size of ${bytes} bytes`;
  if (kind === FrameKind.Rts && words[word + 11] > Math.min(bytes, MAX_PREFIX)) return 'a prefix that is too long';
  frame.kind = kind;
  frame.credits = words[word + 1];
  frame.context = words[word + 2];
  frame.tag = words[word + 3];
  // V8 keeps the sizes of requests as small integers, until it sees one that came from a double.
  frame.bytes = bytes < 2 ** 30 ? bytes | 0 : bytes;
  frame.signature = numbers[number + 3];
  frame.count = numbers[number + 4];
  frame.remoteHandle = words[word + 10];
  frame.receiveHandle = words[word + 11];
  return isCount(frame.signature) && isCount(frame.count) ? undefined : 'a signature or count out of range';
}
