// One TCP connection, which turns the core's calls into the frames of frames.ts, and the peer's frames into calls of the core.
import { copyAt } from '../../../base/copy.js';
import { core } from '../../../base/core-addon.js';
import { RdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import { KiB } from '../../../base/size.js';
import type { Span } from '../../../memory/span.js';
import { detachedError } from '../../../memory/views.js';
import { describeEnd, type Socket } from '../../../tcp/socket.js';
import { blankEnvelope, type Envelope, MAX_EAGER_LIMIT, protocolError } from '../../core/envelope.js';
import type { Request } from '../../core/request.js';
import { FrameBuffer } from '../frame-buffer.js';
import {
  type Connection,
  Outcome,
  type TransportCallbacks,
  type TransportEndpoint,
  type TransportSettings,
} from '../transport.js';
import {
  blankFrame,
  CREDITS,
  costOf,
  type Frame,
  FrameKind,
  HEADER_BYTES,
  MAX_CHUNK,
  MAX_PREFIX,
  paddingOf,
  parseHeader,
  writeHeader,
} from './frames.js';

/** A round trip costs more than a copy of this much. */
const DEFAULT_EAGER_LIMIT = MAX_EAGER_LIMIT;
// Pages that no frame reaches cost nothing.
const INPUT_BYTES = MAX_EAGER_LIMIT + 8 * KiB;
const OUTPUT_BYTES = MAX_PREFIX + 8 * KiB;
/** Behind the output buffer is a place for the FIN or NAK that follows a chunk. */
const TRAILER_AT = OUTPUT_BYTES;
/** A larger eager message goes to the kernel from its own buffer. */
const MAX_COPIED = 4 * KiB;
/** While a chunk may come next, a read takes no more than this of what follows a header. */
const LOOK_AHEAD = 2 * KiB;

const NO_ENVELOPE = blankEnvelope();
const chunkEnvelope = blankEnvelope();
const NO_BUFFER = new FrameBuffer(0, new ArrayBuffer(0), 0, 0);

function newBuffer(bytes: number): FrameBuffer {
  const memory = new ArrayBuffer(bytes);
  return new FrameBuffer(core().addressOf(new Uint8Array(memory)), memory, 0, bytes);
}

/** The answer to an RTS. */
interface Answer {
  readonly kind: FrameKind;
  readonly sendHandle: number;
  readonly receiveHandle: number;
}

/** A request's `transfer`: how far its bytes have come. */
class Incoming {
  offset = 0;
  hasChunks = false;
  /** Its buffer has been detached, so its bytes are dropped. */
  isLost = false;
}

class Outgoing {
  isLost = false;
  /** From its CTS. */
  receiveHandle = -1;

  constructor(
    readonly handle: number,
    public offset: number,
  ) {}
}

export class TcpConnection implements Connection {
  eagerLimit = -1;
  /** While it is open. */
  socket: Socket | undefined = undefined;
  /** It has more to write. */
  watchesRoom = false;
  private readonly endpoint: TransportEndpoint;
  private readonly callbacks: TransportCallbacks;
  private readonly frame: Frame;

  // What goes out, in this order: the output buffer, the rest of a chunk, and the rest of its trailer.
  private output = NO_BUFFER;
  private outputStart = 0;
  private outputEnd = 0;
  private chunkLeft = 0;
  private trailerLeft = 0;
  /** The socket has had no room, or has failed. */
  private isBlocked = false;
  /** The peer fails only once its input has been read, since what it sent whole still counts. */
  private writeErrno = 0;
  private readonly answers = new Fifo<Answer>();
  /** The sends that have their CTS. The first is under way. */
  private readonly cleared = new Fifo<Outgoing>();
  /** The latest RTS has been answered, and had found its receive waiting. */
  private sendsPrefix = true;
  private credits = CREDITS;

  // What comes in.
  private input = NO_BUFFER;
  private inputEnd = 0;
  /** What is left of the chunk or prefix that is arriving, and its receive, unless it is being dropped. */
  private arrivingLeft = 0;
  private receive: Request | undefined = undefined;
  /** The handle in the RTS that the core is matching. */
  private arrivingRts = -1;
  /** The last message was large, so the next may have a prefix. */
  private expectsPrefix = false;
  private receivesInFlight = 0;
  private owedCredits = 0;
  private paused = false;

  /** `dial` is called when the first send needs the connection, and the peer has not opened it. */
  constructor(
    readonly peer: number,
    private readonly settings: TransportSettings,
    private readonly dial: () => void,
  ) {
    this.callbacks = settings.callbacks;
    this.endpoint = settings.callbacks.endpointOf(peer);
    this.frame = blankFrame(peer);
  }

  open(): void {
    if (this.socket === undefined) this.dial();
  }

  /** Takes a socket whose handshake is over. */
  attach(socket: Socket): void {
    this.input = newBuffer(INPUT_BYTES);
    this.output = newBuffer(TRAILER_AT + HEADER_BYTES);
    this.socket = socket;
    this.eagerLimit = this.settings.eagerLimit ?? DEFAULT_EAGER_LIMIT;
    this.endpoint.isConnected = true;
    socket.onReady = () => void this.poll();
    this.endpoint.flush();
  }

  close(orderly: boolean): void {
    if (orderly && this.hasRoom(HEADER_BYTES)) {
      this.append(FrameKind.Bye, NO_ENVELOPE, 0, 0);
      this.write();
    }
    this.socket?.close(orderly ? 'deliver' : 'reset');
    this.socket = undefined;
    this.eagerLimit = -1;
    this.isBlocked = true;
    this.receive = undefined;
  }

  /** Says whether anything has moved. */
  poll(): boolean {
    const hasRead = this.read();
    if (this.socket === undefined || !(hasRead || this.watchesRoom)) return hasRead;
    if (this.writeErrno === 0) {
      this.isBlocked = false;
      return this.pump() || hasRead;
    }
    if (!hasRead) this.callbacks.failPeer(this.peer, endedError(this.peer, this.writeErrno));
    return true;
  }

  // Sending.

  sendEager(envelope: Envelope, span: Span, more: boolean): Outcome {
    const { bytes } = envelope;
    const cost = costOf(bytes);
    const padding = paddingOf(bytes);
    if (this.credits < cost || !this.hasRoom(HEADER_BYTES + bytes + padding)) return Outcome.NoRoom;
    const isCopied = bytes <= MAX_COPIED;
    if (isCopied ? !this.output.write(this.outputEnd + HEADER_BYTES, span) : span.address() === 0)
      return Outcome.Detached;
    this.credits -= cost;
    this.append(FrameKind.Eager, envelope, 0, 0);
    if (!isCopied) return this.writeWith(span, bytes, padding) ? Outcome.Sent : Outcome.NoRoom;
    this.outputEnd += bytes + padding;
    return more || this.write() >= 0 ? Outcome.Sent : Outcome.NoRoom;
  }

  sendRts(send: Request): boolean {
    const { span, handle, bytes } = send;
    if (this.credits < costOf(0) || !this.hasRoom(this.sendsPrefix ? HEADER_BYTES + MAX_PREFIX : HEADER_BYTES))
      return false;
    // What the kernel did not take would hold later messages up while this rank computes.
    const room = this.sendsPrefix && span.address() !== 0 ? (this.socket as Socket).room : 0;
    const prefix = Math.min(bytes, room, MAX_PREFIX) & -8;
    this.sendsPrefix = false;
    this.credits -= costOf(0);
    send.transfer = new Outgoing(handle, prefix);
    this.append(FrameKind.Rts, send, handle, prefix);
    return prefix === 0 || this.writeWith(span, prefix, 0);
  }

  /** Writes the output buffer, and the start of the span after it. It keeps a copy of what the socket has no room for. */
  private writeWith(span: Span, bytes: number, padding: number): boolean {
    const { output, outputStart, outputEnd } = this;
    const { address } = output;
    const headBytes = outputEnd - outputStart;
    const socket = this.socket as Socket;
    const count = socket.write(
      address + outputStart,
      headBytes,
      span.address(),
      bytes,
      address + outputEnd + bytes,
      padding,
    );
    const taken = Math.max(0, count - headBytes);
    if (count >= 0 && taken < bytes) output.write(outputEnd + taken, span.slice(taken, bytes - taken));
    this.outputEnd += bytes + padding;
    this.advance(count);
    return count >= 0;
  }

  commit(): void {
    if (!this.isBlocked && this.chunkLeft + this.trailerLeft === 0) this.write();
  }

  get(receive: Request): void {
    receive.transfer = new Incoming();
    this.receivesInFlight++;
    const isPrompt = receive.remoteHandle === this.arrivingRts && receive.bytes >= this.arrivingLeft;
    if (isPrompt) this.receive = receive;
    const kind = isPrompt ? FrameKind.PromptCts : FrameKind.Cts;
    this.answers.push({ kind, sendHandle: receive.remoteHandle, receiveHandle: receive.handle });
    this.sendAnswers();
  }

  discard(sendHandle: number): void {
    this.answers.push({ kind: FrameKind.Discard, sendHandle, receiveHandle: 0 });
    this.sendAnswers();
  }

  /** Each chunk looks its send up anew. */
  revoke(): void {}

  pause(paused: boolean): void {
    this.paused = paused;
    if (!paused) this.sendAnswers();
  }

  /** It may write what is there, to make some. */
  private hasRoom(bytes: number): boolean {
    if (this.socket === undefined || this.isBlocked || this.chunkLeft + this.trailerLeft > 0) return false;
    if (this.outputEnd + bytes > OUTPUT_BYTES) this.write();
    return !this.isBlocked;
  }

  private append(kind: FrameKind, envelope: Envelope, sendHandle: number, receiveHandle: number): void {
    const credits = this.paused ? 0 : this.owedCredits;
    this.owedCredits -= credits;
    writeHeader(this.output, this.outputEnd, kind, credits, envelope, sendHandle, receiveHandle);
    this.outputEnd += HEADER_BYTES;
  }

  /** With the credits, if they are due. It calls nothing of the core. */
  private sendAnswers(): void {
    const { answers } = this;
    while (answers.length > 0 && this.hasRoom(HEADER_BYTES)) {
      const { kind, sendHandle, receiveHandle } = answers.shift() as Answer;
      this.append(kind, NO_ENVELOPE, sendHandle, receiveHandle);
    }
    if (this.owedCredits >= CREDITS / 2 && !this.paused && this.hasRoom(HEADER_BYTES)) {
      this.append(FrameKind.Credit, NO_ENVELOPE, 0, 0);
    }
    this.commit();
  }

  /** Writes the output buffer, while no chunk is under way. */
  private write(): number {
    const { outputStart, outputEnd } = this;
    if (outputStart === outputEnd) return 0;
    const count = (this.socket as Socket).write(this.output.address + outputStart, outputEnd - outputStart, 0, 0, 0, 0);
    this.advance(count);
    return count;
  }

  /** After a write of all that the output buffer holds. */
  private advance(count: number): void {
    if (count >= 0) this.outputStart += count;
    else this.writeErrno = -count;
    this.isBlocked = count < 0 || this.outputStart < this.outputEnd;
    if (this.isBlocked) this.watchRoom(true);
    else {
      this.outputStart = 0;
      this.outputEnd = 0;
    }
  }

  private watchRoom(watches: boolean): void {
    if (watches !== this.watchesRoom) this.socket?.watch(true, watches);
    this.watchesRoom = watches;
  }

  /** Writes what waits, with at most one chunk, so that reading gets its turn. Says whether a chunk has moved. */
  private pump(): boolean {
    const wasInChunk = this.chunkLeft + this.trailerLeft > 0;
    let hasMoved = wasInChunk && this.writeChunk();
    this.commit();
    this.sendAnswers();
    if (this.endpoint.hasQueuedSends) this.endpoint.flush();
    if (!wasInChunk && this.cleared.length > 0 && this.hasRoom(HEADER_BYTES)) {
      this.beginChunk();
      hasMoved = this.writeChunk();
    }
    this.watchRoom(this.isBlocked || this.cleared.length > 0 || this.answers.length > 0);
    return hasMoved;
  }

  private beginChunk(): void {
    const outgoing = this.cleared.peek() as Outgoing;
    const left = outgoing.isLost ? 0 : (this.endpoint.find(outgoing.handle) as Request).bytes - outgoing.offset;
    this.chunkLeft = Math.min(left, MAX_CHUNK) | 0;
    chunkEnvelope.bytes = this.chunkLeft;
    if (left > 0) this.append(FrameKind.Data, chunkEnvelope, 0, outgoing.receiveHandle);
    if (left > this.chunkLeft) return;
    this.trailerLeft = HEADER_BYTES;
    this.setTrailer(outgoing);
  }

  private setTrailer({ isLost, receiveHandle }: Outgoing): void {
    writeHeader(this.output, TRAILER_AT, isLost ? FrameKind.Nak : FrameKind.Fin, 0, NO_ENVELOPE, 0, receiveHandle);
  }

  private writeChunk(): boolean {
    const outgoing = this.cleared.peek() as Outgoing;
    const send = this.endpoint.find(outgoing.handle) as Request;
    const { output, outputStart, chunkLeft, trailerLeft } = this;
    const source = chunkLeft === 0 ? 0 : nextByteOf(send);
    if (source === 0 && chunkLeft > 0) this.setTrailer(outgoing);
    // This connection's old output serves to fill up the chunk of a buffer that has gone.
    const bodyBytes = source === 0 ? Math.min(chunkLeft, OUTPUT_BYTES) : chunkLeft;
    const headBytes = this.outputEnd - outputStart;
    const count = (this.socket as Socket).write(
      output.address + outputStart,
      headBytes,
      source === 0 ? output.address : source,
      bodyBytes,
      output.address + TRAILER_AT + HEADER_BYTES - trailerLeft,
      bodyBytes === chunkLeft ? trailerLeft : 0,
    );
    this.advance(Math.min(count, headBytes));
    if (count <= headBytes) return count > 0;

    const ofBody = Math.min(count - headBytes, bodyBytes);
    outgoing.offset += ofBody;
    this.chunkLeft -= ofBody;
    this.trailerLeft -= count - headBytes - ofBody;
    this.endpoint.noteProgress();
    if (trailerLeft === 0 || this.trailerLeft > 0) return true;
    this.cleared.shift();
    this.endpoint.finish(send, outgoing.isLost ? detachedError() : undefined);
    return true;
  }

  // Receiving.

  /** Says whether anything has come. */
  private read(): boolean {
    const { socket, input, inputEnd, receive } = this;
    if (socket === undefined) return false;
    const target = receive === undefined ? 0 : nextByteOf(receive);
    const direct = target === 0 ? 0 : this.arrivingLeft;
    const atHeader = inputEnd < HEADER_BYTES && direct === this.arrivingLeft;
    const room = atHeader && (this.receivesInFlight > 0 || this.expectsPrefix) ? LOOK_AHEAD : INPUT_BYTES - inputEnd;
    const count = socket.read(target, direct, input.address + inputEnd, room);
    if (count === 0) return false;
    if (count < 0) this.callbacks.failPeer(this.peer, endedError(this.peer, -count));
    else {
      if (direct > 0) this.onArrived(Math.min(count, direct));
      if (count > direct && this.socket !== undefined) this.takeInput(inputEnd + count - direct);
    }
    return true;
  }

  private onArrived(bytes: number): void {
    const { receive } = this;
    this.arrivingLeft -= bytes;
    this.endpoint.noteProgress();
    if (receive === undefined) return;
    const incoming = receive.transfer as Incoming;
    incoming.offset += bytes;
    if (this.arrivingLeft > 0) return;
    this.receive = undefined;
    if (!incoming.hasChunks && incoming.offset === receive.bytes) this.finishReceive(receive, undefined);
  }

  private finishReceive(receive: Request, error: RdmaError | undefined): void {
    this.receivesInFlight--;
    this.endpoint.finish(receive, error ?? ((receive.transfer as Incoming).isLost ? detachedError() : undefined));
  }

  /** Handles the whole frames in the input buffer, which is filled up to `filled`, and keeps the rest. */
  private takeInput(filled: number): void {
    const { input, frame } = this;
    let at = 0;
    let end = filled;
    while (at < end) {
      if (this.arrivingLeft > 0) {
        at += this.takeChunk(at, Math.min(this.arrivingLeft, end - at));
        if (this.socket === undefined) return;
        if ((at & 7) === 0) continue;
        input.bytes.copyWithin(0, at, end);
        end -= at;
        at = 0;
        continue;
      }
      if (end - at < HEADER_BYTES) break;
      let fault = parseHeader(input, at, frame);
      const eagerBytes = fault === undefined && frame.kind === FrameKind.Eager ? frame.bytes : 0;
      const next = at + HEADER_BYTES + eagerBytes + paddingOf(eagerBytes);
      if (next > end) break;
      fault ??= this.dispatch(at + HEADER_BYTES, eagerBytes);
      if (fault !== undefined) this.callbacks.failPeer(this.peer, protocolError(this.peer, fault));
      if (this.socket === undefined) return;
      at = next;
    }
    if (at > 0 && at < end) input.bytes.copyWithin(0, at, end);
    this.inputEnd = end - at;
  }

  /** For the start of a chunk, which came with its header, and for all of one that is dropped. */
  private takeChunk(at: number, bytes: number): number {
    const target = this.receive === undefined ? 0 : nextByteOf(this.receive);
    if (target !== 0) copyAt(target, this.input.address + at, bytes);
    this.onArrived(bytes);
    return bytes;
  }

  /** Returns what is wrong with the frame, if anything is. */
  private dispatch(payloadAt: number, eagerBytes: number): string | undefined {
    const { frame, callbacks } = this;
    const { kind } = frame;
    if (frame.credits > CREDITS - this.credits) return 'credits that were never spent';
    this.credits += frame.credits;
    if (kind === FrameKind.Eager || kind === FrameKind.Rts) {
      this.owedCredits += costOf(eagerBytes);
      if (this.owedCredits > CREDITS) return 'a message without credits';
      this.expectsPrefix = kind === FrameKind.Rts;
      if (kind === FrameKind.Eager) callbacks.onEager(frame, this.input, payloadAt);
      else this.onRts(frame);
    } else if (kind >= FrameKind.Cts && kind <= FrameKind.Discard) return this.onAnswer(frame);
    else if (kind === FrameKind.Bye) callbacks.closePeer(this.peer);
    else if (kind !== FrameKind.Credit) return this.onTransferFrame(frame);
    return undefined;
  }

  private onRts(frame: Frame): void {
    this.arrivingRts = frame.remoteHandle;
    this.arrivingLeft = frame.receiveHandle;
    this.callbacks.onRts(frame);
    this.arrivingRts = -1;
    if (this.arrivingLeft === 0) this.receive = undefined;
  }

  private onAnswer({ kind, remoteHandle, receiveHandle }: Frame): string | undefined {
    const send = this.endpoint.find(remoteHandle);
    const outgoing = send?.transfer;
    if (send === undefined || !(outgoing instanceof Outgoing) || outgoing.receiveHandle >= 0)
      return 'an answer to no RTS';
    this.endpoint.noteProgress();
    this.sendsPrefix = kind === FrameKind.PromptCts;
    outgoing.receiveHandle = receiveHandle;
    if (kind === FrameKind.Cts) outgoing.offset = 0;
    if (kind === FrameKind.Discard || outgoing.offset === send.bytes) this.endpoint.finish(send, undefined);
    else this.cleared.push(outgoing);
    return undefined;
  }

  private onTransferFrame({ kind, bytes, receiveHandle }: Frame): string | undefined {
    const receive = this.endpoint.find(receiveHandle);
    const incoming = receive?.transfer;
    if (receive === undefined || !(incoming instanceof Incoming)) return 'a part of a message that nobody asked for';
    const left = receive.bytes - incoming.offset;
    if (kind === FrameKind.Data) {
      if (bytes > left) return 'a chunk past the end of its message';
      incoming.hasChunks = true;
      this.arrivingLeft = bytes;
      this.receive = bytes > 0 ? receive : undefined;
      return undefined;
    }
    if (kind === FrameKind.Fin && left > 0) return 'less of a message than it had announced';
    this.finishReceive(receive, kind === FrameKind.Nak ? nakError(this.peer) : undefined);
    return undefined;
  }
}

/** The address of a request's next byte, or 0 if its buffer has gone. */
function nextByteOf({ span, transfer }: Request): number {
  const progress = transfer as Incoming | Outgoing;
  const address = progress.isLost ? 0 : span.address();
  progress.isLost = address === 0;
  return address === 0 ? 0 : address + progress.offset;
}

function endedError(rank: number, errno: number): RdmaError {
  return new RdmaError(
    'ERR_RANK_FAILED',
    `The connection to rank ${rank} has ended (${describeEnd(errno)}): that rank has died or has dropped its link to ` +
      'us, or the network between the two hosts is down. Its own output may say why.',
    { rank },
  );
}

function nakError(rank: number): RdmaError {
  const message = `The buffer that rank ${rank} was sending was detached or resized before all of it had gone.`;
  return new RdmaError('ERR_ABORTED', message, { rank });
}
