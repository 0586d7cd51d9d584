// The frames that travel on a connection. rendezvous.ts explains most of their kinds. All numbers are little-endian.
//
//   0 version    1 kind    2 backlog    3 control credits    4 credits (u16)    6 repaid (u16)
//   8 context, or in a control frame the receive's handle (u32)    12 tag (u32)    16 signature (f64)    24 count (f64)
//   32 an eager message's bytes, or else:
//   32 bytes (f64)    40 the send's handle (u32)    44 rkey (u32)    48 address (f64)    56 exposed bytes (f64)
import { type Envelope, isCount, MAX_MESSAGE, MAX_TAG } from '../../core/envelope.js';
import { blankRts, type Rts } from '../../core/request.js';

export const VERSION = 2;
export const HEADER_BYTES = 32;
/** The size of every frame but an eager one. */
export const FRAME_BYTES = 64;

/** A whole message. */
export const EAGER = 0;
/** A message of `bytes` that the receiver is to read. Its fragment is all of it, or empty. */
export const RTS = 1;
/** The same for a send that may be cancelled. */
export const REVOCABLE_RTS = 2;
/** From here on they are control frames. This one has only credits. */
export const CREDIT = 3;
/** The receiver has read `bytes` of a message, and asks for the next fragment. */
export const CTS = 4;
/** Answers a CTS with a fragment, which begins `bytes` into the message. */
export const FRAGMENT_KEY = 5;
/** The receiver has read `bytes` of a message, and will read no more. */
export const FIN = 6;
/** Answers the last CTS of a revocable send: all that the receiver has read is good. */
export const ACK = 7;
/** Answers a CTS: the sender cannot expose the rest. */
export const NAK = 8;

/** The part of every frame that serves flow control. */
export interface Flow {
  /** The sender could use more credits. */
  backlog: boolean;
  controlCredits: number;
  credits: number;
  /** Borrowed credits that the sender gives up. */
  repaid: number;
}

/** A range of the sender's memory that the receiver may read. */
export interface Fragment {
  key: number;
  address: number;
  exposedBytes: number;
}

/** What any frame but an eager one has besides its header. */
export interface Body extends Fragment {
  kind: number;
  bytes: number;
  sendHandle: number;
  /** Of a CTS and of the answer to it. */
  receiveHandle: number;
}

/** A frame that has been parsed. It serves the core as an envelope or an RTS. */
export interface Frame extends Rts, Flow, Body {}

export const NO_FRAGMENT: Readonly<Fragment> = { key: 0, address: 0, exposedBytes: 0 };

export function blankFrame(): Frame {
  const flow = { backlog: false, controlCredits: 0, credits: 0, repaid: 0 };
  return { ...blankRts(), ...flow, kind: 0, sendHandle: 0, receiveHandle: 0 };
}

export function isControl(kind: number): boolean {
  return kind >= CREDIT;
}

export function writeHeader(view: DataView, at: number, kind: number, flow: Flow, envelope: Envelope): void {
  view.setUint8(at, VERSION);
  view.setUint8(at + 1, kind);
  view.setUint8(at + 2, flow.backlog ? 1 : 0);
  view.setUint8(at + 3, flow.controlCredits);
  view.setUint16(at + 4, flow.credits, true);
  view.setUint16(at + 6, flow.repaid, true);
  view.setUint32(at + 8, envelope.context, true);
  view.setUint32(at + 12, envelope.tag, true);
  view.setFloat64(at + 16, envelope.signature, true);
  view.setFloat64(at + 24, envelope.count, true);
}

/** Only after `writeHeader`. */
export function writeBody(view: DataView, at: number, body: Body): void {
  if (isControl(body.kind)) view.setUint32(at + 8, body.receiveHandle, true);
  view.setFloat64(at + 32, body.bytes, true);
  view.setUint32(at + 40, body.sendHandle, true);
  view.setUint32(at + 44, body.key, true);
  view.setFloat64(at + 48, body.address, true);
  view.setFloat64(at + 56, body.exposedBytes, true);
}

/** Fills `frame` from the `length` bytes at `at`. Returns what is wrong with them, if anything is. */
export function parseFrame(view: DataView, at: number, length: number, frame: Frame): string | undefined {
  if (length < HEADER_BYTES || at + length > view.byteLength) return `a frame of ${length} bytes`;
  if (view.getUint8(at) !== VERSION) return `a frame of version ${view.getUint8(at)}, where ours is ${VERSION}`;
  frame.kind = view.getUint8(at + 1);
  frame.backlog = view.getUint8(at + 2) === 1;
  frame.controlCredits = view.getUint8(at + 3);
  frame.credits = view.getUint16(at + 4, true);
  frame.repaid = view.getUint16(at + 6, true);
  frame.context = view.getUint32(at + 8, true);
  frame.tag = view.getUint32(at + 12, true);
  frame.signature = view.getFloat64(at + 16, true);
  frame.count = view.getFloat64(at + 24, true);
  if (frame.kind > NAK || view.getUint8(at + 2) > 1) return 'a frame of an unknown kind';
  if (frame.context > MAX_TAG || frame.tag > MAX_TAG) return 'a context or tag out of range';
  if (!isCount(frame.signature) || !isCount(frame.count)) {
    return 'a signature or count out of range';
  }
  if (frame.kind !== EAGER) return length === FRAME_BYTES ? parseBody(view, at, frame) : `a frame of ${length} bytes`;
  frame.bytes = length - HEADER_BYTES;
  return undefined;
}

function parseBody(view: DataView, at: number, frame: Frame): string | undefined {
  frame.bytes = view.getFloat64(at + 32, true);
  frame.sendHandle = view.getUint32(at + 40, true);
  frame.receiveHandle = isControl(frame.kind) ? frame.context : 0;
  frame.remoteHandle = frame.sendHandle;
  frame.revocable = frame.kind === REVOCABLE_RTS;
  frame.key = view.getUint32(at + 44, true);
  frame.address = view.getFloat64(at + 48, true);
  frame.exposedBytes = view.getFloat64(at + 56, true);
  if (!isCount(frame.bytes, MAX_MESSAGE)) return `a size of ${frame.bytes} bytes`;
  const most = isControl(frame.kind) ? MAX_MESSAGE : frame.bytes;
  if (!isCount(frame.exposedBytes, most) || !isCount(frame.address, Number.MAX_SAFE_INTEGER - frame.exposedBytes)) {
    return 'a fragment out of range';
  }
  return undefined;
}
