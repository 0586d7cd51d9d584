// What travels on a connection. All numbers are little-endian.
//
//   0 version    1 kind    2 backlog    3 control credits    4 credits (u16)    6 repaid (u16)
//   8 context (u32)    12 tag (u32)    16 signature (f64)    24 count (f64)
//   32 an eager message's bytes, or else:
//   32 bytes (f64)    40 id (u32)    44 rkey (u32)    48 address (f64)    56 window (f64)
import { type Envelope, isCount, MAX_MESSAGE, MAX_TAG } from '../link.js';

export const VERSION = 1;
export const HEADER_BYTES = 32;
/** The size of every frame but an eager one. */
export const FRAME_BYTES = 64;

/** A whole message. */
export const EAGER = 0;
/** A message that the receiver is to read. Its window is all of it, or empty. */
export const OFFER = 1;
/** From here on they are control frames. This one has only credits. */
export const CREDIT = 2;
/** The receiver has read `bytes` of an offer, and asks for the next window. */
export const WANT = 3;
export const WINDOW = 4;
/** The receiver has read `bytes` of an offer, and will read no more. */
export const FINISH = 5;
/** Answers a WANT: the sender cannot expose the rest. */
export const WITHDRAW = 6;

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
export interface Window {
  rkey: number;
  address: number;
  windowBytes: number;
}

/** What follows the header of any frame but an eager one. */
export interface Body extends Window {
  bytes: number;
  id: number;
}

export interface Frame extends Envelope, Flow, Body {
  kind: number;
}

export const NO_WINDOW: Readonly<Window> = { rkey: 0, address: 0, windowBytes: 0 };

export function blankFrame(): Frame {
  const flow = { backlog: false, controlCredits: 0, credits: 0, repaid: 0 };
  return { peer: 0, context: 0, tag: 0, bytes: 0, signature: 0, count: 0, kind: 0, id: 0, ...flow, ...NO_WINDOW };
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

export function writeBody(view: DataView, at: number, body: Body): void {
  view.setFloat64(at + 32, body.bytes, true);
  view.setUint32(at + 40, body.id, true);
  view.setUint32(at + 44, body.rkey, true);
  view.setFloat64(at + 48, body.address, true);
  view.setFloat64(at + 56, body.windowBytes, true);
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
  if (frame.kind > WITHDRAW || view.getUint8(at + 2) > 1) return 'a frame of an unknown kind';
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
  frame.id = view.getUint32(at + 40, true);
  frame.rkey = view.getUint32(at + 44, true);
  frame.address = view.getFloat64(at + 48, true);
  frame.windowBytes = view.getFloat64(at + 56, true);
  if (!isCount(frame.bytes, MAX_MESSAGE)) return `a size of ${frame.bytes} bytes`;
  const most = frame.kind === OFFER ? frame.bytes : MAX_MESSAGE;
  if (!isCount(frame.windowBytes, most) || !isCount(frame.address, Number.MAX_SAFE_INTEGER - frame.windowBytes)) {
    return 'a window out of range';
  }
  return undefined;
}
