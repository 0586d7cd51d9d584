import { copyBytes } from '../../base/copy.js';
import type { Base } from '../../base/core-addon.js';
import type { RdmaError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import { protocolError } from '../errors.js';
import type { Done, Envelope } from '../link.js';
import type { Board } from './board.js';
import { Chunks } from './chunks.js';
import * as Frame from './frames.js';
import { type Neighbour, offsetInRegion } from './neighbour.js';
import { RingReader, RingWriter } from './ring.js';
import * as At from './segment.js';

interface Send {
  readonly envelope: Envelope;
  readonly span: Span;
  readonly done: Done;
  detached: boolean;
}

/** Our part of the transfer that the receiver is at. */
interface Help {
  readonly id: number;
  readonly send: Send;
  readonly chunks: Chunks;
  /** In the receiver's pool. */
  readonly address: number;
}

/** The sending end of a channel. */
export class Outbound {
  readonly segment: At.Segment;
  readonly #neighbour: Neighbour;
  readonly #eagerLimit: number;
  readonly #messages: RingWriter;
  readonly #replies: RingReader;
  readonly #backlog = new Fifo<Send>();
  readonly #offers = new Map<number, Send>();
  /** The payload bytes ever taken, now and as each slot was written. */
  #payloadTaken = 0;
  readonly #takenBefore = new Float64Array(At.MESSAGE_SLOTS);
  #ids = 0;
  #help: Help | undefined = undefined;

  constructor(neighbour: Neighbour, segment: At.Segment) {
    this.segment = segment;
    this.#neighbour = neighbour;
    this.#eagerLimit = neighbour.home.eagerLimit;
    this.#messages = new RingWriter(segment.words, At.MESSAGES, At.MESSAGE_SLOTS, At.MESSAGES_READ);
    this.#replies = new RingReader(segment.words, At.REPLIES, At.REPLY_SLOTS, At.REPLIES_READ);
  }

  /** Whether it needs anything of the receiver. */
  get waiting(): boolean {
    return this.#offers.size > 0 || this.#backlog.length > 0;
  }

  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    if (envelope.bytes > this.#eagerLimit || this.#backlog.length > 0) return false;
    if (this.#writeEager(envelope, base, offset) !== 'sent') return false;
    this.#notify();
    return true;
  }

  send(envelope: Envelope, span: Span, done: Done): void {
    this.#backlog.push({ envelope, span, done, detached: false });
    if (this.#backlog.length === 1 && this.#flush()) this.#notify();
  }

  poll(): boolean {
    if (!this.waiting) return false;
    let news = this.#readReplies();
    if (this.#help !== undefined) news = this.#push(this.#help) || news;
    news = this.#flush() || news;
    if (news) this.#notify();
    return news;
  }

  close(error: RdmaError, how: number): void {
    Atomics.store(this.segment.words, At.ENDED, how);
    const sends = [...this.#offers.values(), ...this.#backlog.drain()];
    this.#offers.clear();
    this.#help = undefined;
    for (const { done } of sends) done(error);
    this.segment.memory.close();
  }

  #notify(): void {
    if (this.segment.takeSleeper(At.RECEIVER_ASLEEP)) this.#neighbour.ring();
  }

  #flush(): boolean {
    const before = this.#messages.count;
    for (let send = this.#backlog.peek(); send !== undefined; send = this.#backlog.peek()) {
      const { envelope, span } = send;
      const eager = envelope.bytes <= this.#eagerLimit;
      const outcome = eager ? this.#writeEager(envelope, span.base, span.offset) : this.#writeOffer(send);
      if (outcome === 'full') break;
      this.#backlog.shift();
      if (eager) send.done(outcome === 'detached' ? detachedError() : undefined);
    }
    return this.#messages.count !== before;
  }

  #writeEager(envelope: Envelope, base: Base, offset: number): 'sent' | 'full' | 'detached' {
    const { bytes } = envelope;
    const { segment } = this;
    if (!this.#messages.hasRoom) return 'full';
    const { at } = this.#messages;
    let taken = this.#payloadTaken;
    let place = 4 * (at + Frame.INLINE);
    if (bytes > Frame.INLINE_BYTES) {
      const size = (bytes + 63) & ~63;
      const untilWrap = At.PAYLOAD_BYTES - (taken % At.PAYLOAD_BYTES);
      // No branch, or V8 would compile all this again at the first wrap.
      taken += size > untilWrap ? untilWrap : 0;
      if (!this.#hasPayloadRoom(taken + size)) return 'full';
      segment.words[at + Frame.INLINE] = taken % At.PAYLOAD_BYTES;
      place = At.PAYLOADS + (taken % At.PAYLOAD_BYTES);
      taken += size;
    }
    if (bytes > 0 && !copyBytes(segment.address, place, base, offset, bytes)) return 'detached';
    segment.words[at + Frame.KIND] = Frame.EAGER | (bytes << Frame.KIND_BITS);
    this.#publish(at, envelope);
    this.#payloadTaken = taken;
    return 'sent';
  }

  #hasPayloadRoom(end: number): boolean {
    const messages = this.#messages;
    do {
      const oldest = this.#takenBefore[messages.read & (At.MESSAGE_SLOTS - 1)];
      if (messages.read === messages.count || end - oldest <= At.PAYLOAD_BYTES) return true;
    } while (messages.refresh());
    return false;
  }

  #writeOffer(send: Send): 'sent' | 'full' {
    if (!this.#messages.hasRoom) return 'full';
    const { words, numbers } = this.segment;
    const { at } = this.#messages;
    do this.#ids = (this.#ids % 2 ** 30) + 1;
    while (this.#offers.has(this.#ids));
    this.#offers.set(this.#ids, send);
    words[at + Frame.KIND] = Frame.OFFER;
    words[at + Frame.ID] = this.#ids;
    words[at + Frame.REGION] = this.#neighbour.share(send.span);
    numbers[(at >> 1) + Frame.BYTES] = send.envelope.bytes;
    numbers[(at >> 1) + Frame.OFFSET] = offsetInRegion(send.span);
    this.#publish(at, send.envelope);
    return 'sent';
  }

  #publish(at: number, envelope: Envelope): void {
    Frame.writeEnvelope(this.segment, at, envelope);
    this.#takenBefore[this.#messages.count & (At.MESSAGE_SLOTS - 1)] = this.#payloadTaken;
    this.#messages.publish();
  }

  #readReplies(): boolean {
    const replies = this.#replies;
    if (!replies.ready) return false;
    for (let left = At.REPLY_SLOTS; left > 0 && replies.ready && this.#neighbour.error === undefined; left--) {
      if (!this.#readReply(replies.at)) this.#neighbour.reject(protocolError(this.#neighbour.rank, 'a bad reply'));
      replies.advance();
    }
    replies.release();
    return true;
  }

  /** Says whether it was valid. */
  #readReply(at: number): boolean {
    const { words, numbers } = this.segment;
    const id = words[at + Frame.ID];
    const kind = words[at + Frame.KIND];
    const send = this.#offers.get(id);
    if (send === undefined) return false;
    if (kind === Frame.ACKNOWLEDGE) {
      this.#offers.delete(id);
      if (this.#help?.send === send) this.#help = undefined;
      send.done(send.detached ? detachedError() : undefined);
      return true;
    }
    const neighbour = this.#neighbour;
    const { bytes } = send.envelope;
    const region = words[at + Frame.REGION];
    const piped = region === Frame.NO_REGION;
    const address = piped ? 0 : neighbour.addressOf(region, numbers[(at >> 1) + Frame.OFFSET], bytes);
    if (kind !== Frame.HELP || (!piped && address === 0)) return false;
    const chunks = new Chunks(bytes, piped, neighbour.home.rank > neighbour.rank, words[at + Frame.FIRST_TICKET]);
    this.#help = { id, send, chunks, address };
    return true;
  }

  /** Copies one chunk, if it can. */
  #push(help: Help): boolean {
    const { words } = this.segment;
    const { chunks } = help;
    if (chunks.piped) {
      if (chunks.taken === chunks.total || chunks.taken - At.acquire(words, At.DRAINED) >= At.PIPE_CHUNKS) return false;
      const place = At.PIPE + (chunks.taken % At.PIPE_CHUNKS) * At.PIPE_CHUNK;
      chunks.advance();
      this.#copy(help, this.segment.address + place);
      return true;
    }
    const board = this.#neighbour.board as Board;
    const { index } = this.#neighbour.home;
    board.setAtWork(index, true);
    const claimed = chunks.claim(words);
    if (claimed) this.#copy(help, help.address + chunks.offset);
    else this.#help = undefined;
    board.setAtWork(index, false);
    return claimed;
  }

  #copy({ id, send, chunks }: Help, address: number): void {
    if (!copyBytes(address, 0, send.span.base, send.span.offset + chunks.offset, chunks.bytes)) {
      send.detached = true;
      Atomics.store(this.segment.words, At.SPOILED, id);
    }
    Atomics.add(this.segment.words, At.PUSHED, 1);
  }
}
