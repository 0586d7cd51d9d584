import { copyBytes } from '../../base/copy.js';
import type { RdmaError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import { protocolError } from '../errors.js';
import { blankEnvelope, type Done, type Envelope, type Inbox, type Offer } from '../link.js';
import { Chunks } from './chunks.js';
import { endedError, spoiledError } from './errors.js';
import * as Frame from './frames.js';
import { type Neighbour, offsetInRegion } from './neighbour.js';
import { RingReader, RingWriter } from './ring.js';
import * as At from './segment.js';

/** Few enough that a flood does not keep the other channels waiting. */
const MESSAGES_PER_POLL = 64;
/** Room is given back in lots, each so small that the rest of the ring still holds the largest eager message. */
const RELEASE_BYTES = 16 * 1024;
const SLOT_WEIGHT = 256;

class SharedOffer implements Offer {
  peer = 0;
  context = 0;
  tag = 0;
  bytes = 0;
  signature = 0;
  count = 0;
  /** Where we have the sender's buffer mapped, or 0 if it is ordinary memory. */
  address = 0;

  constructor(
    readonly channel: Inbound,
    readonly id: number,
  ) {}

  pull(into: Span, done: Done): void {
    this.channel.pull({ offer: this, into, done, detached: false });
  }

  decline(): void {
    this.channel.reply({ kind: Frame.ACKNOWLEDGE, id: this.id, region: 0, offset: 0, ticket: 0 });
  }
}

interface Pull {
  readonly offer: SharedOffer;
  readonly into: Span;
  readonly done: Done;
  detached: boolean;
}

interface Reply {
  readonly kind: number;
  readonly id: number;
  readonly region: number;
  readonly offset: number;
  readonly ticket: number;
}

/**
 * The receiving end of a channel. It moves one large message at a time. Whichever end can reach both buffers copies
 * straight from one to the other, and both do if both can. If neither can, the bytes go through the pipe.
 */
export class Inbound {
  readonly segment: At.Segment;
  paused = false;
  readonly #neighbour: Neighbour;
  readonly #inbox: Inbox;
  readonly #messages: RingReader;
  readonly #replies: RingWriter;
  readonly #envelope: Envelope = blankEnvelope();
  readonly #unsent = new Fifo<Reply>();
  readonly #pulls = new Fifo<Pull>();
  /** Of the first pull, once it has begun. */
  #chunks: Chunks | undefined = undefined;
  #tickets = 0;
  #unreleased = 0;

  constructor(neighbour: Neighbour, segment: At.Segment) {
    this.segment = segment;
    this.#neighbour = neighbour;
    this.#inbox = neighbour.home.inbox;
    this.#envelope.peer = neighbour.rank;
    this.#messages = new RingReader(segment.words, At.MESSAGES, At.MESSAGE_SLOTS, At.MESSAGES_READ);
    this.#replies = new RingWriter(segment.words, At.REPLIES, At.REPLY_SLOTS, At.REPLIES_READ);
  }

  poll(): boolean {
    let news = !this.paused && this.#messages.ready && this.readMessages(MESSAGES_PER_POLL);
    if (this.#pulls.length > 0) news = this.#move(this.#pulls.peek() as Pull) || news;
    if (this.#unsent.length > 0) news = this.#flush() || news;
    return news;
  }

  readMessages(most: number): boolean {
    const messages = this.#messages;
    for (let left = most; left > 0 && messages.ready && this.#neighbour.error === undefined; left--) {
      if (!this.#read(messages.at)) this.#neighbour.reject(protocolError(this.#neighbour.rank, 'a bad frame'));
      messages.advance();
      this.#unreleased += SLOT_WEIGHT;
    }
    if (this.#unreleased >= RELEASE_BYTES) {
      this.#unreleased = 0;
      messages.release();
      this.#notify();
    }
    return true;
  }

  pull(pull: Pull): void {
    const { error } = this.#neighbour;
    if (error === undefined) this.#pulls.push(pull);
    else pull.done(error);
  }

  reply(reply: Reply): void {
    this.#unsent.push(reply);
    this.#flush();
  }

  close(error: RdmaError, how: number): void {
    const neighbour = this.#neighbour;
    Atomics.store(this.segment.words, At.ENDED, how);
    this.#chunks?.claimAll(this.segment.words);
    const begun = this.#chunks === undefined ? undefined : this.#pulls.shift();
    for (const { done } of this.#pulls.drain()) done(error);
    // The sender may be in the middle of a chunk.
    if (begun !== undefined) neighbour.home.whenIdle([neighbour], () => begun.done(error));
    this.segment.memory.close();
  }

  #notify(): void {
    if (this.segment.takeSleeper(At.SENDER_ASLEEP)) this.#neighbour.ring();
  }

  /** Says whether the frame was valid. */
  #read(at: number): boolean {
    const { segment } = this;
    const head = segment.words[at + Frame.KIND];
    if ((head & ((1 << Frame.KIND_BITS) - 1)) === Frame.EAGER) {
      const bytes = head >>> Frame.KIND_BITS;
      const payload = Frame.payloadOf(segment, at, bytes);
      if (payload < 0 || !Frame.readEnvelope(segment, at, bytes, this.#envelope)) return false;
      this.#unreleased += bytes;
      this.#inbox.receiveEager(this.#envelope, segment.address, payload);
      return true;
    }
    const offer = new SharedOffer(this, segment.words[at + Frame.ID]);
    offer.peer = this.#neighbour.rank;
    const bytes = segment.numbers[(at >> 1) + Frame.BYTES];
    if (head !== Frame.OFFER || !Frame.readEnvelope(segment, at, bytes, offer)) return false;
    const region = segment.words[at + Frame.REGION];
    if (region !== Frame.NO_REGION) {
      offer.address = this.#neighbour.addressOf(region, segment.numbers[(at >> 1) + Frame.OFFSET], bytes);
      if (offer.address === 0) return false;
    }
    this.#inbox.receiveOffer(offer);
    return true;
  }

  #flush(): boolean {
    const { words, numbers } = this.segment;
    const replies = this.#replies;
    const before = replies.count;
    while (this.#unsent.length > 0 && replies.hasRoom) {
      const { kind, id, region, offset, ticket } = this.#unsent.shift() as Reply;
      const { at } = replies;
      words[at + Frame.KIND] = kind;
      words[at + Frame.ID] = id;
      words[at + Frame.REGION] = region;
      words[at + Frame.FIRST_TICKET] = ticket;
      numbers[(at >> 1) + Frame.OFFSET] = offset;
      replies.publish();
    }
    if (replies.count === before) return false;
    this.#notify();
    return true;
  }

  #begin({ offer, into }: Pull): Chunks {
    const neighbour = this.#neighbour;
    const { words } = this.segment;
    const region = neighbour.share(into);
    const piped = region === Frame.NO_REGION && offer.address === 0;
    // Each rank keeps to the same end both ways, so a buffer that goes back and forth stays in its caches.
    const chunks = new Chunks(offer.bytes, piped, neighbour.home.rank > neighbour.rank, this.#tickets);
    Atomics.store(words, At.PUSHED, 0);
    if (piped) Atomics.store(words, At.DRAINED, 0);
    else this.#tickets = (this.#tickets + chunks.total) | 0;
    if (offer.address === 0 || (region !== Frame.NO_REGION && chunks.total > 1)) {
      this.reply({ kind: Frame.HELP, id: offer.id, region, offset: offsetInRegion(into), ticket: chunks.firstTicket });
    }
    return chunks;
  }

  /** Copies one chunk if it can, and finishes the pull if that was all. */
  #move(pull: Pull): boolean {
    const { words, address } = this.segment;
    const { offer, into } = pull;
    this.#chunks ??= this.#begin(pull);
    const chunks = this.#chunks;
    let source = 0;
    if (chunks.piped && chunks.taken < Math.min(chunks.total, At.acquire(words, At.PUSHED))) {
      source = address + At.PIPE + (chunks.taken % At.PIPE_CHUNKS) * At.PIPE_CHUNK;
      chunks.advance();
    } else if (offer.address !== 0 && chunks.claim(words)) source = offer.address + chunks.offset;

    if (source !== 0) {
      if (!copyBytes(into.base, into.offset + chunks.offset, source, 0, chunks.bytes)) pull.detached = true;
      if (chunks.piped) {
        Atomics.store(words, At.DRAINED, chunks.taken);
        this.#notify();
      }
    }
    if (chunks.taken + (chunks.piped ? 0 : At.acquire(words, At.PUSHED)) < chunks.total) return source !== 0;
    this.#finish(pull);
    return true;
  }

  #finish({ offer, done, detached }: Pull): void {
    const { words } = this.segment;
    const { rank } = this.#neighbour;
    this.#pulls.shift();
    this.#chunks = undefined;
    // A sender that has given up may have changed its buffer under us. The addition is a full fence.
    const ended = Atomics.add(words, At.ENDED, 0);
    const spoiled = Atomics.compareExchange(words, At.SPOILED, offer.id, 0) === offer.id;
    offer.decline();
    if (ended !== 0) done(endedError(rank, ended === At.ENDED_ON_PURPOSE));
    else if (spoiled) done(spoiledError(rank));
    else done(detached ? detachedError() : undefined);
  }
}
