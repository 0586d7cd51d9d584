// The transport to the other ranks of this host. control.ts connects them, and channel.ts moves their messages.
import { core } from '../../../base/core-addon.js';
import { RdmaError } from '../../../base/errors.js';
import { now } from '../../../base/event-loop.js';
import { KiB } from '../../../base/size.js';
import { trace } from '../../../base/trace.js';
import type { Heap } from '../../../memory/heap.js';
import type { Span } from '../../../memory/span.js';
import { type Envelope, protocolError } from '../../core/envelope.js';
import type { Request } from '../../core/request.js';
import { type Connection, Outcome, type Transport, type TransportSettings } from '../transport.js';
import { Receiver, Sender } from './channel.js';
import { ControlPlane, diedError, formatCard, isCrowded, LocalPeer, parseCard } from './control.js';
import { IpcMapping } from './ipc.js';
import { At, Ending, type Segment } from './segment.js';

const EAGER_LIMIT = 16 * KiB;
/** Ranks that compute between calls drift apart, and a sleeper takes some 50 µs to wake. */
const SPIN_MS = 2;
const POLLS_PER_TICK = 24;
const POLLS_PER_CALL = 400;
/** Some 20 µs. A peer that takes longer may have been put on our processor after all. */
const POLLS_BEFORE_YIELDING = 2048;
const RECEIVES_PER_PUSH = 8;
/** Enough to empty the rings of a peer that has ended. */
const MAX_LAST_POLLS = 4096;

/** The two channels with one local peer. Each is made by its sender, and needs nothing of its receiver. */
class ShmConnection implements Connection {
  sender: Sender | undefined = undefined;
  receiver: Receiver | undefined = undefined;
  /** Once the channels are closed, whether the peer is still in the middle of a chunk for one of our receives. */
  mayWrite: (() => boolean) | undefined = undefined;
  eagerLimit = -1;
  /** Hears that the channel to the peer has opened after a shortage. */
  onOpen: (() => void) | undefined = undefined;
  private receivedInARow = 0;

  constructor(
    readonly peer: LocalPeer,
    readonly settings: TransportSettings,
  ) {}

  open(): void {
    const { peer } = this;
    const segment = this.sender !== undefined || peer.isEnding ? undefined : peer.plane.call(peer, () => this.#retry());
    if (segment === undefined) return;
    this.sender = new Sender(peer, segment, this.settings.callbacks);
    this.eagerLimit = this.settings.eagerLimit ?? EAGER_LIMIT;
    this.settings.callbacks.endpointOf(peer.rank).outbound = this.sender;
    trace('rank %d: shared-memory channel to rank %d', this.settings.rank, peer.rank);
    this.onOpen?.();
  }

  #retry(): void {
    const { callbacks } = this.settings;
    this.open();
    if (this.sender === undefined) return;
    callbacks.endpointOf(this.peer.rank).flush();
    callbacks.wake();
  }

  // A send to a peer that is ending stays queued, and fails with it.

  sendEager(envelope: Envelope, span: Span): Outcome {
    return this.peer.isEnding ? Outcome.NoRoom : (this.sender as Sender).sendEager(envelope, span);
  }

  sendRts(send: Request): boolean {
    return !this.peer.isEnding && (this.sender as Sender).sendRts(send);
  }

  commit(): void {}

  get(receive: Request): void {
    this.receiver?.get(receive);
  }

  discard(remoteHandle: number): void {
    this.receiver?.sendFin(remoteHandle);
  }

  revoke(): void {
    this.sender?.revoke();
  }

  pause(paused: boolean): void {
    if (this.receiver !== undefined) this.receiver.paused = paused;
  }

  /** Our own receives mostly come first: a copy by the rank that will use the bytes leaves them in its cache. */
  poll(): boolean {
    const received = this.receiver?.poll() === true;
    this.receivedInARow = received ? (this.receivedInARow + 1) % RECEIVES_PER_PUSH : 0;
    return this.sender?.poll(this.receivedInARow === 0) === true || received;
  }

  setAsleep(asleep: boolean): void {
    const { sender, receiver } = this;
    if (receiver !== undefined) Atomics.store(receiver.words, At.ReceiverAsleep, Number(asleep));
    if (sender !== undefined) Atomics.store(sender.words, At.SenderAsleep, Number(asleep && sender.isWaiting));
  }
}

export class ShmTransport implements Transport {
  readonly card: string;
  readonly spinMs: number = SPIN_MS;
  pollsPerTick = 1;
  pollsPerCall = 1;
  mapping: IpcMapping | undefined = undefined;

  readonly #settings: TransportSettings;
  readonly #plane: ControlPlane;
  readonly #connectionByRank = new Map<number, ShmConnection>();
  /** Replaced and never changed, since a poll may be walking it. */
  #connections: readonly ShmConnection[] = [];
  #crowded = false;
  #quietPolls = 0;
  /** The asleep flags are taken down in the second poll after `sleep`, since the first only looks for a race. */
  #pollsUntilAwake = 0;
  #failure: RdmaError | undefined = undefined;
  /** Whether the next poll has more to do than to poll the channels. */
  #needsUpkeep = false;
  #hasNews = false;

  constructor(heap: Heap, settings: TransportSettings) {
    const wake = (): void => {
      this.#needsUpkeep = true;
      settings.callbacks.wake();
    };
    this.#settings = settings;
    this.#plane = new ControlPlane(settings.rank, heap, {
      onChannel: (peer, segment) => this.#addChannel(peer, segment),
      onEnding: ({ rank }) => {
        settings.callbacks.endpointOf(rank).outbound = undefined;
        wake();
      },
      wake,
      onNews: () => {
        this.#hasNews = true;
        wake();
      },
      onShortage: (shortage) => settings.callbacks.onShortage(shortage),
      onFailure: (error) => {
        this.#failure ??= error;
        wake();
      },
    });
    this.card = formatCard(this.#plane.card);
  }

  /** Takes the ranks of this host in order, ours included, once all have published their cards. */
  async meet(ranks: readonly number[]): Promise<void> {
    const plane = this.#plane;
    for (const [index, rank] of ranks.entries()) {
      if (rank === plane.rank) continue;
      const text = await new Promise<string | RdmaError>((resolve) => this.#settings.fetchCard(rank, resolve));
      if (text instanceof RdmaError) throw text;
      const card = parseCard(text);
      if (card === undefined) throw protocolError(rank, 'an address of another version');
      plane.peers.set(rank, new LocalPeer(plane, rank, index, card));
    }
    this.#crowded = isCrowded([plane.card, ...Array.from(plane.peers.values(), ({ card }) => card)]);
    if (plane.peers.size === 0) return;
    if (!this.#crowded) {
      this.pollsPerTick = POLLS_PER_TICK;
      this.pollsPerCall = POLLS_PER_CALL;
    }
    const connect = (rank: number): ShmConnection => this.#connect(rank);
    this.mapping = new IpcMapping(plane, this.#settings.callbacks, ranks.indexOf(plane.rank), this.#crowded, connect);
    plane.listen();
  }

  connectionTo(rank: number): ShmConnection {
    let connection = this.#connectionByRank.get(rank);
    if (connection === undefined) {
      const peer = this.#plane.peers.get(rank) as LocalPeer;
      connection = new ShmConnection(peer, this.#settings);
      this.#connectionByRank.set(rank, connection);
      if (!peer.isDisconnected) this.#connections = [...this.#connections, connection];
    }
    return connection;
  }

  poll(hasNews: boolean): boolean {
    let news = this.#needsUpkeep && this.#upkeep();
    const connections = this.#connections;
    for (let i = 0; i < connections.length; i++) news = connections[i].poll() || news;
    // The rank that we wait for may need this processor.
    if (news || hasNews) this.#quietPolls = 0;
    else if ((this.#crowded && connections.length > 0) || (++this.#quietPolls & (POLLS_BEFORE_YIELDING - 1)) === 0) {
      this.#quietPolls = 0;
      core().yieldProcessor();
    }
    return news;
  }

  sleep(): void {
    this.#pollsUntilAwake = 2;
    this.#needsUpkeep = true;
    for (const connection of this.#connections) connection.setAsleep(true);
  }

  /** The kernel ends a socket with its process, so a channel is all that it takes. */
  probe(rank: number): boolean {
    this.#connect(rank);
    return false;
  }

  lastHeard(): number {
    return now();
  }

  disconnect(rank: number, _error: RdmaError, quiet: () => void): void {
    const peer = this.#plane.peers.get(rank);
    if (peer === undefined) quiet();
    else this.#disconnect([peer], Ending.Failed, quiet);
  }

  close(_error: RdmaError, orderly: boolean, quiet: () => void): void {
    this.#disconnect([...this.#plane.peers.values()], orderly ? Ending.Closed : Ending.Failed, quiet);
    this.#plane.close();
    this.mapping?.close();
  }

  /** Opens a control socket to the peer, so that it can be given descriptors, and its end is noticed. */
  #connect(rank: number): ShmConnection {
    const connection = this.connectionTo(rank);
    connection.open();
    return connection;
  }

  #addChannel(peer: LocalPeer, segment: Segment): void {
    const { callbacks } = this.#settings;
    const receiver = new Receiver(peer, segment, callbacks);
    this.connectionTo(peer.rank).receiver = receiver;
    const endpoint = callbacks.endpointOf(peer.rank);
    endpoint.inbound = receiver;
    endpoint.isConnected = true;
  }

  #upkeep(): boolean {
    if (this.#pollsUntilAwake > 0 && --this.#pollsUntilAwake === 0)
      for (const each of this.#connections) each.setAsleep(false);
    this.#needsUpkeep = this.#pollsUntilAwake > 0;
    if (this.#failure !== undefined) this.#settings.callbacks.fail(this.#failure);
    const { ending } = this.#plane;
    const hadNews = this.#hasNews;
    this.#hasNews = false;
    if (ending.size === 0) return hadNews;
    // What a peer sent before it ended still counts, even on a channel that we have not seen yet.
    this.#plane.readMessages();
    for (const [peer, error] of ending) this.#end(peer, error);
    return true;
  }

  #end(peer: LocalPeer, error: RdmaError | undefined): void {
    const { callbacks } = this.#settings;
    const connection = this.connectionTo(peer.rank);
    const { sender, receiver } = connection;
    // A peer that lives and has broken the protocol could keep us here, so the polls are counted.
    for (let polls = 0; polls < MAX_LAST_POLLS && !peer.isDisconnected; polls++) {
      connection.pause(false);
      if (!connection.poll()) break;
    }
    const closed = [sender, receiver].some((end) => end?.words[At.Ended] === Ending.Closed);
    if (error === undefined && closed) callbacks.closePeer(peer.rank);
    else callbacks.failPeer(peer.rank, error ?? diedError(peer.rank));
    this.#plane.ending.delete(peer);
  }

  #disconnect(peers: readonly LocalPeer[], ending: Ending, quiet: () => void): void {
    const plane = this.#plane;
    for (const peer of peers) {
      if (peer.isDisconnected) continue;
      const connection = this.#connectionByRank.get(peer.rank);
      peer.isEnding = true;
      peer.isDisconnected = true;
      plane.ending.delete(peer);
      if (connection !== undefined) this.#closeChannels(connection, ending);
      this.mapping?.forget(peer);
      peer.closeRegions();
      const isBusy = (): boolean => this.#mayWrite(peer) || this.mapping?.isBusy(peer) === true;
      plane.whenIdle([peer], isBusy, () => {
        plane.closeSockets(peer);
        // It holds the segment, which stays mapped until it is collected.
        if (connection !== undefined) connection.mayWrite = undefined;
      });
    }
    plane.whenIdle(peers, (peer) => this.#mayWrite(peer), quiet);
  }

  #closeChannels(connection: ShmConnection, ending: Ending): void {
    const { sender, receiver } = connection;
    for (const end of [sender, receiver]) {
      if (end !== undefined) Atomics.store(end.words, At.Ended, ending);
      end?.segment.memory.close();
    }
    connection.mayWrite = receiver?.stop();
    connection.sender = undefined;
    connection.receiver = undefined;
    this.#connections = this.#connections.filter((each) => each !== connection);
  }

  #mayWrite({ rank }: LocalPeer): boolean {
    return this.#connectionByRank.get(rank)?.mayWrite?.() === true;
  }
}
