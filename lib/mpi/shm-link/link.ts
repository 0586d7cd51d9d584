import { type Base, type ControlSockets, core } from '../../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { Watcher } from '../../base/event-loop.js';
import { KiB } from '../../base/size.js';
import { trace } from '../../base/trace.js';
import type { Heap } from '../../memory/heap.js';
import type { Span } from '../../memory/span.js';
import { protocolError } from '../errors.js';
import type { Done, Envelope, Inbox, LinkSettings, PublishedLink } from '../link.js';
import { Board } from './board.js';
import { formatCard, isCrowded, newCard, parseCard } from './card.js';
import { connectError, endedError } from './errors.js';
import { Inbound } from './inbound.js';
import type { Home, Neighbour } from './neighbour.js';
import { Outbound } from './outbound.js';
import * as At from './segment.js';
import { Peer, Sockets } from './sockets.js';

const EAGER_LIMIT = 16 * KiB;
/** Ranks that compute between calls drift a few milliseconds apart, and a sleeper takes some 50 µs to wake. */
const SPIN_MS = 5;
const POLLS_PER_TICK = 24;
/** Some 20 µs. A peer that takes longer may have been put on our processor after all. */
const POLLS_BEFORE_YIELDING = 2000;

/** The link to the other ranks of this host. A channel is made by its sender, and needs nothing of its receiver. */
export class ShmLink implements PublishedLink, Home {
  readonly card: string;
  readonly spinMs: number = SPIN_MS;
  readonly rank: number;
  readonly eagerLimit: number;
  readonly inbox: Inbox;
  readonly heap: Heap;
  readonly switchboard: ControlSockets;
  pollsPerTick = 1;
  index = 0;
  board!: Board;

  readonly #own = newCard();
  readonly #settings: LinkSettings;
  readonly #peers = new Map<number, Peer>();
  readonly #sockets: Sockets;
  #inbound: Inbound[] = [];
  #outbound: Outbound[] = [];
  #watcher: Watcher | undefined;
  #crowded = false;
  #quietPolls = 0;
  /** Polls until the flags that say that we sleep are taken down. */
  #drowsy = 0;
  #draining = 0;
  #closed = false;

  constructor(heap: Heap, settings: LinkSettings) {
    this.card = formatCard(this.#own);
    this.rank = settings.rank;
    this.eagerLimit = settings.eagerLimit ?? EAGER_LIMIT;
    this.inbox = settings.inbox;
    this.heap = heap;
    this.#settings = settings;
    this.#sockets = new Sockets(this.#own, this.#peers, (peer, segment) => {
      peer.inbound = new Inbound(peer, segment);
      this.#inbound = [...this.#inbound, peer.inbound];
    });
    this.switchboard = this.#sockets.switchboard;
  }

  /** Takes the ranks of this host in order, ours included, once all have published their cards. */
  async meet(ranks: readonly number[]): Promise<void> {
    this.index = ranks.indexOf(this.rank);
    this.board = new Board(ranks.length);
    for (const [index, rank] of ranks.entries()) {
      if (rank === this.rank) continue;
      const card = parseCard(await this.#settings.cardOf(rank));
      if (card === undefined) throw protocolError(rank, 'an address of another version');
      this.#peers.set(rank, new Peer(this, rank, index, card));
    }
    this.#crowded = isCrowded([this.#own, ...Array.from(this.#peers.values(), ({ card }) => card)]);
    if (!this.#crowded) this.pollsPerTick = POLLS_PER_TICK;
    this.#watcher = new Watcher(this.switchboard.fd, () => this.attend());
  }

  /** With a channel to it, so that it can be given descriptors, and its end is noticed. */
  neighbour(rank: number): Neighbour {
    const peer = this.#peers.get(rank) as Peer;
    if (peer.outbound === undefined) this.#connect(peer);
    return peer;
  }

  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    return this.#peers.get(envelope.peer)?.outbound?.trySend(envelope, base, offset) === true;
  }

  send(envelope: Envelope, span: Span, done: Done): void {
    const { outbound, error } = this.neighbour(envelope.peer) as Peer;
    if (outbound === undefined) done(error ?? this.#sockets.ending.get(this.#peers.get(envelope.peer) as Peer));
    else outbound.send(envelope, span, done);
  }

  poll(): boolean {
    if (this.#drowsy > 0 && --this.#drowsy === 0) this.#setAsleep(0);
    let news = this.#sockets.ending.size > 0 && this.#endPeers();
    for (const channel of this.#inbound) news = channel.poll() || news;
    for (const channel of this.#outbound) news = channel.poll() || news;
    // The rank that we wait for may need this processor.
    if (news) this.#quietPolls = 0;
    else if (this.#crowded || ++this.#quietPolls % POLLS_BEFORE_YIELDING === 0) core().yieldProcessor();
    return news;
  }

  attend(): void {
    this.readNotes();
    if (this.#closed) this.#closeSockets();
    else this.inbox.wake();
  }

  sleep(): void {
    this.#drowsy = 2;
    this.#setAsleep(1);
  }

  pause(rank: number): void {
    const inbound = this.#peers.get(rank)?.inbound;
    if (inbound !== undefined) inbound.paused = true;
  }

  resume(rank: number): void {
    const inbound = this.#peers.get(rank)?.inbound;
    if (inbound !== undefined) inbound.paused = false;
    this.inbox.wake();
  }

  /** The kernel ends a socket with its process, so a channel is all that it takes. */
  probe(rank: number): boolean {
    if (!this.#closed) this.neighbour(rank);
    return false;
  }

  lastHeard(): number {
    return performance.now();
  }

  disconnect(rank: number, error: RdmaError): void {
    const peer = this.#peers.get(rank);
    if (peer === undefined || peer.error !== undefined) return;
    this.#drop(peer, error, At.ENDED_IN_FAILURE);
    this.inbox.failPeer(rank, error);
  }

  close(error: RdmaError): void {
    if (this.#closed) return;
    this.#closed = true;
    const how = error.code === 'ERR_CLOSED' ? At.ENDED_ON_PURPOSE : At.ENDED_IN_FAILURE;
    for (const peer of this.#peers.values()) if (peer.error === undefined) this.#drop(peer, error, how);
    this.#closeSockets();
  }

  whenIdle(neighbours: readonly Neighbour[], then: () => void): void {
    const idle = (): boolean => neighbours.every((each) => !this.board.isAtWork(each.index) || each.hasGone());
    if (idle()) {
      then();
      return;
    }
    this.#draining++;
    const timer = setInterval(() => {
      if (!idle()) return;
      clearInterval(timer);
      this.#draining--;
      then();
      if (this.#closed) this.#closeSockets();
    }, 1);
  }

  readNotes(): void {
    try {
      this.#sockets.readNotes();
    } catch (thrown) {
      // Out of descriptors, so a caller waits that we cannot even name.
      this.#watcher?.close();
      queueMicrotask(() => this.inbox.fail(toRdmaError(thrown)));
    }
  }

  #connect(peer: Peer): void {
    if (peer.error !== undefined || this.#sockets.ending.has(peer)) return;
    const { card, rank } = peer;
    try {
      peer.outbound = new Outbound(peer, this.#sockets.call(peer));
      trace('rank %d: shared-memory channel to rank %d', this.rank, rank);
      this.#outbound = [...this.#outbound, peer.outbound];
    } catch (thrown) {
      this.#sockets.ending.set(peer, connectError(rank, card.name, thrown));
      this.inbox.wake();
    }
  }

  #endPeers(): boolean {
    // What a peer sent before it ended still counts, even on a channel that we have not seen yet.
    this.readNotes();
    for (const [peer, error] of this.#sockets.ending) {
      this.#sockets.ending.delete(peer);
      peer.inbound?.readMessages(At.MESSAGE_SLOTS);
      peer.outbound?.poll();
      const onPurpose = [peer.inbound, peer.outbound].some(
        (end) => end?.segment.words[At.ENDED] === At.ENDED_ON_PURPOSE,
      );
      this.disconnect(peer.rank, error ?? endedError(peer.rank, onPurpose));
    }
    return true;
  }

  #drop(peer: Peer, error: RdmaError, how: number): void {
    const { inbound, outbound } = peer;
    peer.error = error;
    peer.inbound = undefined;
    peer.outbound = undefined;
    this.#inbound = this.#inbound.filter((channel) => channel !== inbound);
    this.#outbound = this.#outbound.filter((channel) => channel !== outbound);
    outbound?.close(error, how);
    inbound?.close(error, how);
    peer.unmap();
    // While it is at work in our pool, only the sockets can tell us of its death.
    if (this.board !== undefined) this.whenIdle([peer], () => this.#sockets.hangUp(peer));
  }

  #closeSockets(): void {
    if (this.#draining > 0) return;
    this.#watcher?.close();
    this.switchboard.close();
    this.board?.memory.close();
  }

  #setAsleep(value: number): void {
    for (const { segment } of this.#inbound) Atomics.store(segment.words, At.RECEIVER_ASLEEP, value);
    for (const { segment, waiting } of this.#outbound) {
      if (waiting || value === 0) Atomics.store(segment.words, At.SENDER_ASLEEP, value);
    }
  }
}
