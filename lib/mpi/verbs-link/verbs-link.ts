import type { Base } from '../../base/core-addon.js';
import { closedError, type RdmaError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import type { Span } from '../../memory/span.js';
import { verbs } from '../../verbs/addon.js';
import { noAtomicsError, SUCCESS } from '../../verbs/completion-errors.js';
import type { CompletionConsumer } from '../../verbs/completion-queue.js';
import type { DeviceContext, DeviceUser } from '../../verbs/device-context.js';
import type { Mr } from '../../verbs/mr.js';
import { isAtomicOpcode } from '../../verbs/work-requests.js';
import { protocolError } from '../errors.js';
import type { Done, Envelope, LinkSettings, PublishedLink } from '../link.js';
import { Channel, type ChannelOwner } from './channel.js';
import { FAREWELL, formatCard, parseDatagram, senderOf } from './datagrams.js';
import { brokenError, connectingError } from './errors.js';
import { REQUEST } from './handshake.js';
import type { Reach } from './reaches.js';
import { Resources } from './resources.js';
import { FIRST_SEND_ID } from './wire.js';

const SPIN_MS = 0.1;
/** How long borrowed credits may lie idle. */
const REVIEW_MS = 100;

/** Carries messages over reliable connections, which open on first use. */
export class VerbsLink implements PublishedLink, DeviceUser, CompletionConsumer, ChannelOwner {
  readonly card: string;
  readonly spinMs: number = SPIN_MS;
  /** Peers may call at any time. */
  readonly busy = true;

  readonly #settings: LinkSettings;
  readonly #resources: Resources;
  readonly #channels = new Map<number, Channel>();
  readonly #byQueuePair = new Map<number, Channel>();
  readonly #failures = new Map<number, RdmaError>();
  readonly #scheduled = new Fifo<Channel>();
  readonly #starved = new Set<Channel>();
  readonly #borrowers = new Set<Channel>();
  #review: NodeJS.Timeout | undefined;
  #polling = false;
  #flushing = false;
  #end: RdmaError | undefined;

  constructor(adapter: DeviceContext, settings: LinkSettings) {
    adapter.requireOpen();
    this.#settings = settings;
    this.#resources = new Resources(adapter, settings, this, () => {
      this.#takeDatagrams();
      settings.inbox.wake();
    });
    this.card = formatCard(this.#resources.beacon.card);
    adapter.users.add(this);
  }

  /** How many peers have a queue pair. */
  get connections(): number {
    return this.#channels.size;
  }

  /** Asks a peer for a sign of life. It needs no connection, and is answered even while the peer computes. */
  probe(peer: number): boolean {
    return this.#resources.beacon.probe(peer);
  }

  /** When the peer's last datagram came, by `performance.now()`. Minus infinity if none has. */
  lastHeard(peer: number): number {
    return this.#resources.beacon.lastHeard(peer);
  }

  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    return this.#channels.get(envelope.peer)?.trySend(envelope, base, offset) === true;
  }

  send(envelope: Envelope, span: Span, done: Done): void {
    const { peer } = envelope;
    let channel = this.#channels.get(peer);
    if (channel === undefined) {
      channel = this.#addChannel(peer, done);
      channel?.dialer.dial();
    }
    channel?.send({ envelope, span, done });
  }

  /** Opens the connection to a rank now, which may be this one. */
  connect(peer: number, done: Done): void {
    let channel = this.#channels.get(peer);
    if (channel === undefined) {
      channel = this.#addChannel(peer, done);
      if (peer === this.#settings.rank) channel?.loopBack();
      else channel?.dialer.dial();
    }
    channel?.whenOpen(done);
  }

  /** Only once `connect` has succeeded. */
  reach(peer: number, reach: Reach): void {
    const channel = this.#channels.get(peer);
    const { name, limits } = this.#resources.adapter.local;
    if (channel === undefined) reach.done(this.#end ?? this.#failures.get(peer));
    else if (isAtomicOpcode(reach.opcode) && !limits.atomics) reach.done(noAtomicsError(name));
    else channel.reaches.add(reach);
  }

  poll(): boolean {
    return this.#pollCompletions() || this.#takeDatagrams();
  }

  sleep(): void {
    if (this.#end === undefined) this.#resources.completions.sleep();
  }

  pause(peer: number): void {
    const channel = this.#channels.get(peer);
    if (channel !== undefined) channel.credits.paused = true;
  }

  resume(peer: number): void {
    const channel = this.#channels.get(peer);
    if (channel === undefined) return;
    channel.credits.paused = false;
    // The caller is in the middle of matching, so no send may end now.
    this.#enlist(channel);
    this.#settings.inbox.wake();
  }

  disconnect(peer: number, error: RdmaError): void {
    this.#drop(peer, error, true);
  }

  /** Without an error, it is the device that closes. */
  close(error?: RdmaError): void {
    if (error === undefined) this.fail(closedError('device'));
    // A world closes only when all its ranks do, and that is no failure to report.
    else this.#shutDown(error, error.code !== 'ERR_CLOSED');
  }

  fail(error: RdmaError): void {
    if (this.#shutDown(error, true)) this.#settings.inbox.fail(error);
  }

  uses(key: Mr): boolean {
    return [...this.#channels.values()].some((channel) => channel.uses(key));
  }

  settle(): void {
    while (this.#pollCompletions());
    this.#settings.inbox.wake();
  }

  onEvent(queuePair: number, text: string): void {
    const channel = this.#byQueuePair.get(queuePair);
    if (channel === undefined) return;
    this.settle();
    channel.fail(brokenError(channel.peer, `the device reported "${text}"`));
  }

  complete(id: number, status: number, bytes: number, _immediate: number, queuePair: number): void {
    const channel = this.#byQueuePair.get(queuePair);
    const { receives } = this.#resources;
    if (status !== SUCCESS) {
      channel?.fail(brokenError(channel.peer, `a transfer failed with "${verbs().describeStatus(status)}"`));
    } else if (id >= FIRST_SEND_ID) channel?.sent(id);
    else if (channel !== undefined) {
      channel.receive(receives.buffers[id], bytes);
      if (channel.credits.needsReview) this.#reviewLater(channel);
    }
    if (id >= FIRST_SEND_ID) this.#feedStarved();
    else if (this.#end === undefined) receives.recycle(id);
  }

  schedule(channel: Channel): void {
    this.#enlist(channel);
    if (!this.#polling) this.#flush();
  }

  starve(channel: Channel): void {
    this.#starved.add(channel);
  }

  #enlist(channel: Channel): void {
    if (channel.scheduled) return;
    channel.scheduled = true;
    this.#scheduled.push(channel);
  }

  #flush(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    for (let channel = this.#scheduled.shift(); channel !== undefined; channel = this.#scheduled.shift()) {
      channel.scheduled = false;
      if (channel.failure === undefined) channel.flush();
    }
    this.#flushing = false;
  }

  #feedStarved(): void {
    if (this.#starved.size === 0) return;
    for (const channel of this.#starved) this.#enlist(channel);
    // The first in line goes to the back, so that none takes all that comes free.
    if (this.#scheduled.length > 1) this.#scheduled.push(this.#scheduled.shift() as Channel);
    this.#starved.clear();
  }

  #pollCompletions(): boolean {
    if (this.#polling) return false;
    this.#polling = true;
    const news = this.#resources.completions.poll();
    this.#polling = false;
    if (this.#scheduled.length > 0) this.#flush();
    return news;
  }

  #reviewLater(channel: Channel): void {
    this.#borrowers.add(channel);
    this.#review ??= setTimeout(() => {
      this.#review = undefined;
      for (const borrower of [...this.#borrowers]) {
        if (borrower.failure === undefined) borrower.credits.review();
        if (borrower.credits.needsReview && borrower.failure === undefined) this.#reviewLater(borrower);
        else this.#borrowers.delete(borrower);
        this.schedule(borrower);
      }
    }, REVIEW_MS).unref();
  }

  /** If there can be none, `refuse` hears why. */
  #addChannel(peer: number, refuse: Done): Channel | undefined {
    const refusal = this.#end ?? this.#failures.get(peer);
    if (refusal !== undefined) {
      refuse(refusal);
      return undefined;
    }
    try {
      const channel = new Channel(peer, this, this.#resources, this.#settings);
      this.#channels.set(peer, channel);
      this.#byQueuePair.set(channel.terms.address.qpn, channel);
      return channel;
    } catch (thrown) {
      const error = connectingError(peer, thrown);
      refuse(error);
      this.disconnect(peer, error);
      return undefined;
    }
  }

  #takeDatagrams(): boolean {
    const { beacon } = this.#resources;
    let news = false;
    for (let bytes = beacon.take(); bytes !== undefined; bytes = beacon.take()) {
      news = true;
      if (senderOf(bytes) !== this.#settings.rank) this.#handleDatagram(senderOf(bytes), bytes);
    }
    return news;
  }

  #handleDatagram(peer: number, bytes: Buffer): void {
    const { beacon } = this.#resources;
    const datagram = parseDatagram(bytes);
    if (typeof datagram === 'string') {
      this.disconnect(peer, protocolError(peer, datagram));
      return;
    }
    if (!beacon.cards.has(peer)) beacon.cards.set(peer, datagram.from);
    const failure = this.#failures.get(peer);
    if (datagram.kind === FAREWELL) {
      // What it sent before still counts.
      this.settle();
      const cause = datagram.reason === 'ERR_CLOSED' ? 'it has closed' : `it gave up with ${datagram.reason}`;
      this.#drop(peer, brokenError(peer, cause), false);
    } else if (failure !== undefined) beacon.send(peer, FAREWELL, { reason: failure.code });
    else {
      const opens = datagram.kind === REQUEST && !this.#channels.has(peer);
      (opens ? this.#addChannel(peer, () => {}) : this.#channels.get(peer))?.dialer.receive(datagram);
    }
  }

  #drop(peer: number, error: RdmaError, tell: boolean): void {
    if (this.#end !== undefined || this.#failures.has(peer)) return;
    const { beacon, receives, matched, sinks, sources } = this.#resources;
    const channel = this.#channels.get(peer);
    this.#failures.set(peer, error);
    if (channel !== undefined) {
      this.#channels.delete(peer);
      this.#byQueuePair.delete(channel.terms.address.qpn);
      channel.cut(error);
      receives.replace(channel.credits.borrowed);
    }
    if (tell) beacon.send(peer, FAREWELL, { reason: error.code });
    channel?.settle(error);
    if (peer !== this.#settings.rank) this.#settings.inbox.failPeer(peer, error);
    // Others may have waited for what it held.
    matched.serve();
    sinks.serve();
    sources.serve();
    this.#feedStarved();
    this.#settings.inbox.wake();
  }

  /** Returns whether it was open. */
  #shutDown(error: RdmaError, tell: boolean): boolean {
    if (this.#end !== undefined) return false;
    this.#end = error;
    clearTimeout(this.#review);
    const channels = [...this.#channels.values()];
    this.#channels.clear();
    this.#byQueuePair.clear();
    for (const channel of channels) channel.cut(error);
    for (const { peer } of tell ? channels : []) this.#resources.beacon.send(peer, FAREWELL, { reason: error.code });
    this.#resources.adapter.users.delete(this);
    this.#resources.close();
    for (const channel of channels) channel.settle(error);
    return true;
  }
}
