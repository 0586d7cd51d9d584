// A channel carries one rank's messages to one local peer, through a segment that both map.
//
// An eager message or an RTS is one slot of a ring. Up to 32 bytes travel in the slot itself, and larger eager payloads in
// a second ring beside it. An RTS says where the bytes are, if they lie in the sender's pool.
//
// The receiver moves one large message at a time, in chunks. Its CTS is one cache line: the send's handle, where the bytes
// are to go if that is in the receiver's pool, and the number of chunks that nobody has claimed.
//
//   Buffers in pools    Who copies
//   both                Both ends. Each claims a chunk at a time from its own end of the message, until they meet.
//   the sender's        The receiver, with no CTS.
//   the receiver's      The sender.
//   neither             The sender into a pipe of a few chunks, and the receiver out of it.
//
// The sender claims a chunk first and reads the rest of the CTS afterwards: the transfer cannot end, and the line cannot
// change, until it has counted that chunk as pushed. So it keeps no state, and a receiver that takes the unclaimed chunks
// away knows exactly what may still be written. The FIN goes back by a ring of its own, as soon as the receiver needs
// nothing more of the sender's buffer than the sender is copying already.
//
// To revoke a send, the sender raises the channel's epoch. A receiver that finds the epoch newer than a revocable RTS,
// before its reading or after, takes no byte by itself and has the sender push them all. That holds for every revocable
// send then in flight, which costs the others only speed.
//
// The peer may change the segment at any time, so each field is read once, and then checked.
import { copyAt } from '../../../base/copy.js';
import { RdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import type { Span } from '../../../memory/span.js';
import { detachedError } from '../../../memory/views.js';
import { ANY, blankEnvelope, type Envelope, isCount, MAX_MESSAGE, protocolError } from '../../core/envelope.js';
import { blankRts, Kind, type Request, type Rts } from '../../core/request.js';
import { acquire, type FrameBuffer, finishLoads } from '../frame-buffer.js';
import {
  type InboundRing,
  NO_REGION,
  NotTaken,
  type OutboundRing,
  Outcome,
  offsetInRegion,
  type TransportCallbacks,
  type TransportEndpoint,
} from '../transport.js';
import type { LocalPeer } from './control.js';
import { At, Bytes, Ending, Ring, type Segment, Slots } from './segment.js';

/** The fields of a slot, in words. */
export const enum Slot {
  /** A Frame. An eager message has its size above that. */
  Head = 1,
  Context = 2,
  Tag = 3,
  /** Doubles. */
  Signature = 4,
  Count = 6,
  /** The bytes of an eager message, or else their offset among the payloads. */
  Inline = 8,

  // Of an RTS. The first two are doubles, and a FIN has only a handle.
  Bytes = Inline,
  Offset = 10,
  Handle = 12,
  Region = 13,
  Epoch = 14,
}

export const enum Frame {
  Eager = 1,
  Rts = 2,
  RevocableRts = 3,
  Bits = 4,
  Mask = 15,
}

/** Why a sender has counted a chunk without copying it. */
const enum Spoiled {
  No,
  Detached,
  Unmapped,
}

const INLINE_BYTES = 32;
/** Room is given back in lots, each so small that the rest of the ring still holds the largest eager message. */
const RELEASE_BYTES = 16 * 1024;
const SLOT_WEIGHT = 256;
const FINS_PER_RELEASE = 8;
const MAX_CHUNK_BYTES = 512 * 1024;
/** Only one rank works on the first chunk of a pipe, and on the last. So a short message goes in smaller ones. */
const MAX_FINELY_PIPED = 128 * 1024;

/** Both ends cut a transfer alike. Each claim costs cache misses, so most messages are only halved. */
function chunkBytesOf(bytes: number, piped: boolean): number {
  if (piped) return bytes <= MAX_FINELY_PIPED ? Bytes.PipeChunk / 2 : Bytes.PipeChunk;
  return (Math.ceil(Math.min(bytes / 2, MAX_CHUNK_BYTES)) + 63) & ~63;
}

/** Takes one of the unclaimed chunks, if any is left. */
function claim(words: Int32Array): boolean {
  for (;;) {
    const unclaimed = acquire(words, At.Unclaimed);
    if (unclaimed <= 0) return false;
    if (Atomics.compareExchange(words, At.Unclaimed, unclaimed, unclaimed - 1) === unclaimed) return true;
  }
}

/** What the two ends of a channel have in common. */
abstract class End {
  readonly words: Int32Array;
  protected readonly frames: FrameBuffer;
  protected readonly messages: Ring;
  protected readonly fins: Ring;
  protected readonly endpoint: TransportEndpoint;
  /** A rank keeps to the same end of a message both ways, so a buffer that goes back and forth stays in its caches. */
  protected readonly fromBack: boolean;

  constructor(
    readonly peer: LocalPeer,
    readonly segment: Segment,
    protected readonly callbacks: TransportCallbacks,
  ) {
    this.frames = segment.frames;
    this.words = segment.frames.words;
    this.messages = new Ring(this.words, At.Messages, Slots.Messages, At.MessagesRead);
    this.fins = new Ring(this.words, At.Fins, Slots.Fins, At.FinsRead);
    this.endpoint = callbacks.endpointOf(peer.rank);
    this.fromBack = peer.plane.rank > peer.rank;
  }

  /** After a full fence. Only one caller finds the flag up. */
  protected wakePeer(asleepFlag: number): void {
    if (acquire(this.words, asleepFlag) !== 0 && Atomics.exchange(this.words, asleepFlag, 0) !== 0)
      this.peer.ringDoorbell();
  }

  protected refuse(fault: string): void {
    this.callbacks.failPeer(this.peer.rank, protocolError(this.peer.rank, fault));
  }
}

export class Sender extends End implements OutboundRing {
  /** The sends whose FIN has yet to come. */
  #inFlight = 0;
  /** A send has found no room. */
  #blocked = false;
  /** Where the next payload goes, and where that was when each slot became the next. They wrap at twice the room. */
  private payloadEnd = 0;
  private readonly payloadEndAt = new Int32Array(2 * Slots.Messages);

  /** Whether it needs anything of the receiver. */
  get isWaiting(): boolean {
    return this.#inFlight > 0 || this.#blocked;
  }

  tryPut(context: number, tag: number, span: Span): boolean {
    if (this.writeEager(span) !== Outcome.Sent) return false;
    this.publish(Frame.Eager | (span.bytes << Frame.Bits), context, tag, 0, 0);
    return true;
  }

  sendEager({ context, tag, signature, count }: Envelope, span: Span): Outcome {
    const outcome = this.writeEager(span);
    if (outcome === Outcome.Sent)
      this.publish(Frame.Eager | (span.bytes << Frame.Bits), context, tag, signature, count);
    else if (outcome === Outcome.NoRoom) this.#blocked = true;
    return outcome;
  }

  sendRts(send: Request): boolean {
    if (!this.messages.hasRoom) {
      this.#blocked = true;
      return false;
    }
    const { words, numbers } = this.frames;
    const { at } = this.messages;
    const region = this.peer.share(send.span);
    const offset = offsetInRegion(send.span);
    words[at + Slot.Handle] = send.handle;
    words[at + Slot.Region] = region;
    words[at + Slot.Epoch] = words[At.Epoch];
    numbers[(at + Slot.Bytes) >> 1] = send.bytes;
    numbers[(at + Slot.Offset) >> 1] = offset;
    this.#inFlight++;
    this.publish(send.revocable ? Frame.RevocableRts : Frame.Rts, send.context, send.tag, send.signature, send.count);
    return true;
  }

  /** For news that lies outside the channel, after a full fence. */
  wakeReceiver(): void {
    this.wakePeer(At.ReceiverAsleep);
  }

  revoke(): void {
    Atomics.add(this.words, At.Epoch, 1);
  }

  /** With `mayPush`, it copies a chunk if the receiver has one for it. */
  poll(mayPush: boolean): boolean {
    if (this.#blocked && this.messages.refresh()) {
      this.#blocked = false;
      this.endpoint.noteProgress();
      this.endpoint.flush();
      return true;
    }
    if (this.#inFlight === 0) return false;
    if (this.fins.isReady) return this.#readFin();
    return mayPush && acquire(this.words, At.Unclaimed) > 0 && this.#push();
  }

  /** Writes the bytes of the next slot's message. */
  private writeEager(span: Span): Outcome {
    if (!this.messages.hasRoom) return Outcome.NoRoom;
    if (span.bytes > INLINE_BYTES) return this.writePayload(span);
    return this.frames.write(4 * (this.messages.at + Slot.Inline), span) ? Outcome.Sent : Outcome.Detached;
  }

  private writePayload(span: Span): Outcome {
    const size = (span.bytes + 63) & ~63;
    const untilWrap = Bytes.PayloadRoom - (this.payloadEnd % Bytes.PayloadRoom);
    // No branch, or V8 would compile all this again at the first wrap.
    const skipped = size > untilWrap ? untilWrap : 0;
    if (!this.#hasPayloadRoom(skipped + size)) return Outcome.NoRoom;
    const offset = (this.payloadEnd + skipped) % Bytes.PayloadRoom;
    if (!this.frames.write(Bytes.Payloads + offset, span)) return Outcome.Detached;
    this.words[this.messages.at + Slot.Inline] = offset;
    this.payloadEnd = (this.payloadEnd + skipped + size) % (2 * Bytes.PayloadRoom);
    return Outcome.Sent;
  }

  #hasPayloadRoom(bytes: number): boolean {
    const { messages } = this;
    do {
      const oldest = this.payloadEndAt[messages.read & (2 * Slots.Messages - 1)];
      const used = (this.payloadEnd - oldest + 2 * Bytes.PayloadRoom) % (2 * Bytes.PayloadRoom);
      if (messages.read === messages.count || used + bytes <= Bytes.PayloadRoom) return true;
    } while (messages.refresh());
    return false;
  }

  private publish(head: number, context: number, tag: number, signature: number, count: number): void {
    const { messages, words } = this;
    const { numbers } = this.frames;
    const { at } = messages;
    words[at + Slot.Head] = head;
    words[at + Slot.Context] = context;
    words[at + Slot.Tag] = tag;
    numbers[(at + Slot.Signature) >> 1] = signature;
    numbers[(at + Slot.Count) >> 1] = count;
    messages.publish();
    this.payloadEndAt[messages.count & (2 * Slots.Messages - 1)] = this.payloadEnd;
    this.wakePeer(At.ReceiverAsleep);
  }

  #sendOf(handle: number): Request | undefined {
    const send = this.endpoint.find(handle);
    if (send?.kind === Kind.Send) return send;
    this.refuse('a reply to a send that is not in flight');
    return undefined;
  }

  #readFin(): true {
    const { fins } = this;
    const send = this.#sendOf(this.words[fins.at + Slot.Handle]);
    if (send === undefined) return true;
    fins.advance();
    if (fins.count % FINS_PER_RELEASE === 0) {
      fins.release();
      this.wakePeer(At.ReceiverAsleep);
    }
    this.#inFlight--;
    this.endpoint.noteProgress();
    this.endpoint.finish(send, send.error);
    return true;
  }

  /** Whether the peer has shared a region that we cannot map yet. */
  #lacks(region: number): boolean {
    return region >= 0 && this.peer.regionOf(region) === undefined && this.peer.shortage !== undefined;
  }

  #push(): boolean {
    const { words, numbers, address } = this.frames;
    if (acquire(words, At.Pushed) >= acquire(words, At.PushLimit) || this.#lacks(words[At.Region]) || !claim(words)) {
      return false;
    }
    const send = this.#sendOf(words[At.Handle]);
    if (send === undefined) return true;
    const { bytes, span } = send;
    const pushed = words[At.Pushed];
    const region = words[At.Region];
    const piped = region === NO_REGION;
    const step = chunkBytesOf(bytes, piped);
    const offset = (this.fromBack && !piped ? Math.ceil(bytes / step) - 1 - pushed : pushed) * step;
    const target = piped ? address + Bytes.Pipe : this.peer.addressOf(region, numbers[At.Offset >> 1], bytes);
    const lack = target === 0 ? this.peer.lackOf(region) : undefined;
    if ((target === 0 && lack === undefined) || pushed < 0 || offset < 0 || offset >= bytes) {
      this.refuse('a bad CTS');
      return true;
    }
    const targetOffset = piped ? (pushed % Bytes.PipeChunks) * step : offset;
    const source = span.address();
    if (source !== 0 && lack === undefined)
      copyAt(target + targetOffset, source + offset, Math.min(step, bytes - offset));
    else {
      send.error = lack ?? detachedError();
      words[At.Spoiled] = lack === undefined ? Spoiled.Detached : Spoiled.Unmapped;
    }
    Atomics.store(words, At.Pushed, pushed + 1);
    this.wakePeer(At.ReceiverAsleep);
    this.endpoint.noteProgress();
    return true;
  }
}

export class Receiver extends End implements InboundRing {
  paused = false;
  tag = 0;
  readonly #envelope: Envelope = blankEnvelope();
  readonly #rts: Rts = blankRts();
  private unreleased = 0;
  /** The handles whose FINs have found no room. */
  readonly #unsentFins = new Fifo<number>();
  /** The receives that wait for their turn. */
  readonly #gets = new Fifo<Request>();

  // The transfer under way.
  #current: Request | undefined = undefined;
  #step = 0;
  #chunks = 0;
  /** The chunks that we have copied, and whether we hold a claim to one more. */
  #taken = 0;
  #holdsClaim = false;
  #piped = false;
  /** Whether the sender has a CTS. If not, all the chunks are ours. */
  #shared = false;
  #finSent = false;
  /** The sender's pushes, as last seen. */
  #pushed = 0;

  /** Takes one message at most, so that a receive which has its message leaves the next for the short path. */
  poll(): boolean {
    let news = false;
    if (this.messages.isReady && !this.paused) news = this.#readMessage();
    if (this.#current !== undefined) news = this.#move(this.#current) || news;
    if (this.#unsentFins.length > 0) news = this.#flushFins() || news;
    return news;
  }

  tryTake(context: number, tag: number, span: Span, polls: number): number {
    const { words, messages } = this;
    const { at } = messages;
    if (!messages.await(polls)) return NotTaken.Empty;
    const head = words[at + Slot.Head];
    const found = words[at + Slot.Tag];
    const bytes = head >>> Frame.Bits;
    if ((head & Frame.Mask) !== Frame.Eager || words[at + Slot.Context] !== context || bytes > span.bytes)
      return NotTaken.Other;
    if (found < 0 || (found !== tag && tag !== ANY)) return NotTaken.Other;
    const place = this.payloadOf(at, bytes);
    if (place < 0 || !this.frames.read(place, bytes, span)) return NotTaken.Other;
    this.tag = found;
    this.pass(bytes);
    return bytes;
  }

  get(receive: Request): void {
    if (this.#current === undefined) this.#begin(receive);
    else this.#gets.push(receive);
  }

  sendFin(handle: number): void {
    if (this.#unsentFins.length === 0 && this.fins.hasRoom) this.#writeFin(handle);
    else this.#unsentFins.push(handle);
  }

  /** Forgets its receives. The result says whether the sender may still be writing to one. */
  stop(): () => boolean {
    const { words } = this;
    const writes = this.#current !== undefined && this.#shared && !this.#piped;
    const unclaimed = Math.max(0, Atomics.exchange(words, At.Unclaimed, 0));
    const claimedBySender = this.#chunks - unclaimed - this.#taken - (this.#holdsClaim ? 1 : 0);
    this.#current = undefined;
    this.#gets.drain();
    this.#unsentFins.drain();
    return () => writes && Atomics.load(words, At.Pushed) < claimedBySender;
  }

  #readMessage(): true {
    const { messages, words } = this;
    const { at } = messages;
    const head = words[at + Slot.Head];
    const bytes = head >>> Frame.Bits;
    const isEager = (head & Frame.Mask) === Frame.Eager;
    if (!(isEager ? this.#readEager(at, bytes) : this.#readRts(at, head))) this.refuse('a bad frame');
    this.pass(bytes);
    return true;
  }

  /** Moves on to the next slot. */
  private pass(payloadBytes: number): void {
    this.messages.advance();
    this.unreleased += SLOT_WEIGHT + payloadBytes;
    if (this.unreleased >= RELEASE_BYTES) this.#release();
  }

  #release(): void {
    this.unreleased = 0;
    this.messages.release();
    this.wakePeer(At.SenderAsleep);
  }

  /** Where an eager message's bytes are, or -1 if that is outside the room for them. */
  private payloadOf(at: number, bytes: number): number {
    if (bytes <= INLINE_BYTES) return 4 * (at + Slot.Inline);
    const offset = this.words[at + Slot.Inline];
    return offset >= 0 && (offset & 63) === 0 && offset + bytes <= Bytes.PayloadRoom ? Bytes.Payloads + offset : -1;
  }

  // These three say whether the frame was valid.

  #readEnvelope(at: number, into: Envelope): boolean {
    const { words, numbers } = this.frames;
    const context = words[at + Slot.Context];
    const tag = words[at + Slot.Tag];
    const signature = numbers[(at + Slot.Signature) >> 1];
    const count = numbers[(at + Slot.Count) >> 1];
    if ((context | tag) < 0 || !isCount(signature) || !isCount(count)) return false;
    into.peer = this.peer.rank;
    into.context = context;
    into.tag = tag;
    into.signature = signature;
    into.count = count;
    return true;
  }

  #readEager(at: number, bytes: number): boolean {
    const place = this.payloadOf(at, bytes);
    const envelope = this.#envelope;
    if (place < 0 || !this.#readEnvelope(at, envelope)) return false;
    envelope.bytes = bytes;
    this.callbacks.onEager(envelope, this.frames, place);
    return true;
  }

  #readRts(at: number, head: number): boolean {
    const { words, numbers } = this.frames;
    const rts = this.#rts;
    const bytes = numbers[(at + Slot.Bytes) >> 1];
    const region = words[at + Slot.Region];
    const handle = words[at + Slot.Handle];
    if (head !== Frame.Rts && head !== Frame.RevocableRts) return false;
    if (bytes === 0 || !isCount(bytes, MAX_MESSAGE) || handle < 0 || !this.#readEnvelope(at, rts)) return false;
    // This makes it a small integer again, where it is one.
    rts.bytes = Math.trunc(bytes);
    rts.remoteHandle = handle;
    rts.revocable = head === Frame.RevocableRts;
    rts.key = words[at + Slot.Epoch];
    rts.address = region === NO_REGION ? 0 : this.peer.addressOf(region, numbers[(at + Slot.Offset) >> 1], bytes);
    // Without an address, the sender does all the copying.
    if (region !== NO_REGION && rts.address === 0 && this.peer.lackOf(region) === undefined) return false;
    this.callbacks.onRts(rts);
    return true;
  }

  #writeFin(handle: number): void {
    this.words[this.fins.at + Slot.Handle] = handle;
    this.fins.publish();
    this.wakePeer(At.SenderAsleep);
  }

  #flushFins(): boolean {
    const before = this.#unsentFins.length;
    while (this.#unsentFins.length > 0 && this.fins.hasRoom) this.#writeFin(this.#unsentFins.shift() as number);
    return this.#unsentFins.length !== before;
  }

  #wasRevoked({ revocable, key }: Request): boolean {
    return revocable && acquire(this.words, At.Epoch) !== key;
  }

  #begin(receive: Request): void {
    const { words, numbers } = this.frames;
    const { bytes, span } = receive;
    if (this.#wasRevoked(receive)) receive.address = 0;
    const reads = receive.address !== 0;
    const region = this.peer.share(span);
    this.#current = receive;
    this.#piped = !reads && region === NO_REGION;
    this.#step = chunkBytesOf(bytes, this.#piped);
    this.#chunks = Math.ceil(bytes / this.#step);
    this.#shared = !reads || (region !== NO_REGION && this.#chunks > 1);
    this.#taken = 0;
    this.#pushed = 0;
    this.#holdsClaim = reads;
    this.#finSent = false;
    if (!this.#shared) return;
    const offset = offsetInRegion(span);
    words[At.Handle] = receive.remoteHandle;
    words[At.Region] = region;
    numbers[At.Offset >> 1] = offset;
    words[At.Spoiled] = Spoiled.No;
    words[At.Pushed] = 0;
    words[At.PushLimit] = this.#piped ? Bytes.PipeChunks : this.#chunks;
    Atomics.store(words, At.Unclaimed, reads ? this.#chunks - 1 : this.#chunks);
    this.wakePeer(At.SenderAsleep);
  }

  /** Copies one chunk if it can, and ends the transfer if that was all. */
  #move(receive: Request): boolean {
    const copied = this.#piped ? this.#drainPipe(receive) : this.#holdsClaim && this.#readChunk(receive);
    const pushed = this.#shared ? acquire(this.words, At.Pushed) : 0;
    const news = copied || pushed !== this.#pushed;
    this.#pushed = pushed;
    if (news) this.endpoint.noteProgress();
    if (this.#holdsClaim || this.#taken + (this.#piped ? 0 : pushed) < this.#chunks) return news;
    if (this.#finSent || receive.address === 0) this.#finish(receive);
    else {
      // What we have read is void. A sender that has ended pushes nothing, so the receive then fails with it.
      receive.address = 0;
      this.#begin(receive);
    }
    return true;
  }

  #readChunk(receive: Request): true {
    const { bytes, address } = receive;
    const offset = (this.fromBack ? this.#chunks - 1 - this.#taken : this.#taken) * this.#step;
    this.#copy(receive, offset, address + offset, Math.min(this.#step, bytes - offset));
    this.#holdsClaim = ++this.#taken < this.#chunks && (!this.#shared || claim(this.words));
    if (this.#holdsClaim) return true;
    // A sender that has revoked its send, or has ended, may have changed its buffer under us.
    finishLoads();
    if (acquire(this.words, At.Ended) === Ending.None && !this.#wasRevoked(receive)) {
      this.#finSent = true;
      this.sendFin(receive.remoteHandle);
    }
    return true;
  }

  #drainPipe(receive: Request): boolean {
    const { words, address } = this.frames;
    if (this.#taken >= acquire(words, At.Pushed)) return false;
    const step = this.#step;
    const offset = this.#taken * step;
    const source = address + Bytes.Pipe + (this.#taken % Bytes.PipeChunks) * step;
    this.#copy(receive, offset, source, Math.min(step, receive.bytes - offset));
    Atomics.store(words, At.PushLimit, ++this.#taken + Bytes.PipeChunks);
    this.wakePeer(At.SenderAsleep);
    return true;
  }

  #copy(receive: Request, offset: number, source: number, bytes: number): void {
    const target = receive.span.address();
    if (target !== 0) copyAt(target + offset, source, bytes);
    else receive.error = detachedError();
  }

  #finish(receive: Request): void {
    const spoiled = this.#shared ? this.words[At.Spoiled] : Spoiled.No;
    if (!this.#finSent) this.sendFin(receive.remoteHandle);
    this.#current = undefined;
    const next = this.#gets.shift();
    if (next !== undefined) this.#begin(next);
    this.endpoint.finish(receive, spoiled === Spoiled.No ? receive.error : spoiledError(this.peer.rank, spoiled));
  }
}

function spoiledError(rank: number, why: Spoiled): RdmaError {
  if (why === Spoiled.Unmapped) {
    const message = `Rank ${rank} could not map the receive's array. Raise its \`ulimit -v\`, or use ordinary memory.`;
    return new RdmaError('ERR_SYSTEM', message, { rank });
  }
  return new RdmaError('ERR_DETACHED', `Rank ${rank} detached its buffer before its send had settled.`, { rank });
}
