// The transport over verbs: a reliable connection to each peer, which opens on first use. All of them share one
// completion queue, and one receive queue if they can. This file hands them completions, datagrams and events.
import { closedError, native, type RdmaError, toRdmaError } from '../../../base/errors.js';
import { Timer } from '../../../base/event-loop.js';
import { verbs } from '../../../verbs/addon.js';
import { noAtomicsError, SUCCESS } from '../../../verbs/completion-errors.js';
import type { CompletionConsumer } from '../../../verbs/completion-queue.js';
import type { DeviceContext, DeviceUser } from '../../../verbs/device-context.js';
import { protocolError } from '../../core/envelope.js';
import type { Request } from '../../core/request.js';
import { lacksResource } from '../../core/shortages.js';
import type { Rma, RmaOperation, Transport, TransportSettings } from '../transport.js';
import { brokenError, VerbsConnection } from './connection.js';
import { connectingError } from './connection-manager.js';
import { Resources } from './resources.js';
import { FIRST_SEND_ID } from './send-queue.js';
import { RmaTransfer } from './transfer.js';
import { DISCONNECT, formatCard, parseDatagram, REQUEST, senderOf } from './ud-qp.js';

/** How long borrowed credits may lie idle. */
const REVIEW_MS = 100;

export class VerbsTransport implements Transport {
  readonly spinMs: number;
  readonly pollsPerTick: number = 1;
  readonly pollsPerCall: number = 8;
  /** All that a peer needs in order to reach us, in at most 250 ASCII characters. */
  readonly card: string;
  readonly rma: Rma = {
    connect: (request) => this.#connectionFor(request)?.openFor(request),
    post: (request, operation) => this.#postRma(request, operation),
  };
  /** The transport as its device and its completion queue see it. */
  readonly deviceUser: DeviceUser & CompletionConsumer = {
    // Peers may call at any time.
    busy: true,
    uses: (mr) => [...this.#connections.values()].some((connection) => connection.uses(mr)),
    settle: () => this.#settle(),
    complete: (id, status, bytes, _immediate, queuePair) => this.#onCompletion(id, status, bytes, queuePair),
    onEvent: (queuePair, text) => this.#onEvent(queuePair, text),
    fail: (error) => this.#fail(error),
    close: () => this.#fail(closedError('device')),
  };

  readonly #settings: TransportSettings;
  readonly #resources: Resources;
  readonly #connections = new Map<number, VerbsConnection>();
  readonly #byQueuePair = new Map<number, VerbsConnection>();
  /**
   * Those made in the middle of a batch of completions. A NIC may have given one the number of a queue pair that was just
   * destroyed, and the rest of the batch is that one's.
   */
  readonly #newInBatch: VerbsConnection[] = [];
  readonly #borrowers = new Set<VerbsConnection>();
  readonly #reviewTimer = new Timer(() => this.#reviewCredits(), 'background');
  /** A connection has been destroyed since the last poll, and others may have waited for what it held. */
  #hasFreed = false;
  /** The peer whose DISCONNECT is being handled, which needs none in return. */
  #disconnecting: number | undefined = undefined;
  /** The core keeps no failure for this rank's own endpoint, since messages to itself go on. */
  #loopbackError: RdmaError | undefined = undefined;
  #error: RdmaError | undefined = undefined;

  constructor(context: DeviceContext, settings: TransportSettings) {
    context.requireOpen();
    this.#settings = settings;
    this.#resources = native(() => new Resources(context, settings, this.deviceUser));
    this.spinMs = this.#resources.tuning.spinMs;
    this.card = formatCard(this.#resources.udQp.card);
    context.users.add(this.deviceUser);
  }

  /** Once the engine has its transports. A quicker peer's request waits until then, and its probes are answered. */
  listen(): void {
    this.#resources.udQp.listen(() => {
      this.#takeDatagrams();
      this.#settings.callbacks.wake();
    });
  }

  /** How many peers have a queue pair. */
  get connections(): number {
    return this.#connections.size;
  }

  connectionTo(peer: number): VerbsConnection {
    const known = this.#connections.get(peer);
    if (known !== undefined) return known;
    if (this.#error !== undefined) throw this.#error;
    try {
      const connection = new VerbsConnection(peer, this.#resources, this.#settings);
      this.#connections.set(peer, connection);
      if (this.#resources.scheduler.isPolling) this.#newInBatch.push(connection);
      else this.#byQueuePair.set(connection.parameters.address.qpn, connection);
      return connection;
    } catch (thrown) {
      throw connectingError(peer, thrown);
    }
  }

  /** For a peer's request, which it repeats until we can answer. */
  #acceptFrom(peer: number): VerbsConnection | undefined {
    const { callbacks } = this.#settings;
    try {
      return callbacks.endpointOf(peer).error === undefined ? this.connectionTo(peer) : undefined;
    } catch (thrown) {
      const retry = (): void => void this.#acceptFrom(peer);
      if (lacksResource(thrown)) callbacks.onShortage({ error: thrown, peer, direction: 'in', retry });
      else callbacks.failPeer(peer, toRdmaError(thrown));
      return undefined;
    }
  }

  /** If there is none, the request has failed. */
  #connectionFor(request: Request): VerbsConnection | undefined {
    const { rank, callbacks } = this.#settings;
    const { peer } = request;
    try {
      if (peer !== rank || this.#loopbackError === undefined) return this.connectionTo(peer);
      callbacks.endpointOf(rank).finish(request, this.#loopbackError);
    } catch (thrown) {
      if (lacksResource(thrown)) callbacks.endpointOf(peer).finish(request, thrown);
      else callbacks.failPeer(peer, toRdmaError(thrown));
    }
    return undefined;
  }

  #postRma(request: Request, operation: RmaOperation): void {
    const connection = this.#connectionFor(request);
    if (connection === undefined) return;
    const { name, limits } = this.#resources.context.local;
    const isAtomic = operation.kind === 'fetchAdd' || operation.kind === 'compareSwap';
    if (isAtomic && !limits.atomics) connection.endpoint.finish(request, noAtomicsError(name));
    else RmaTransfer.start(connection, request, operation);
  }

  /** It needs no connection, and is answered even while the peer computes. */
  probe(peer: number): boolean {
    return this.#resources.udQp.probe(peer);
  }

  lastHeard(peer: number): number {
    return this.#resources.udQp.lastHeard(peer);
  }

  // Progress.

  poll(): boolean {
    return this.#pollCompletions() || this.#takeDatagrams();
  }

  sleep(): void {
    if (this.#error === undefined) this.#resources.completions.sleep();
  }

  #settle(): void {
    while (this.#pollCompletions());
    this.#settings.callbacks.wake();
  }

  #pollCompletions(): boolean {
    const { scheduler, completions } = this.#resources;
    if (scheduler.isPolling) return false;
    scheduler.isPolling = true;
    const news = completions.poll() || this.#hasFreed;
    if (this.#hasFreed) this.#serveWaiting();
    if (this.#newInBatch.length > 0) this.#enterNewConnections();
    scheduler.isPolling = false;
    return scheduler.flush() || news;
  }

  #enterNewConnections(): void {
    for (const connection of this.#newInBatch.splice(0)) {
      if (!connection.isClosed) this.#byQueuePair.set(connection.parameters.address.qpn, connection);
    }
  }

  #serveWaiting(): void {
    const { budgets, scheduler } = this.#resources;
    this.#hasFreed = false;
    budgets.matched.serve();
    budgets.sinks.serve();
    budgets.sources.serve();
    scheduler.feedStarved();
  }

  #onCompletion(id: number, status: number, bytes: number, queuePair: number): void {
    const connection = this.#byQueuePair.get(queuePair);
    const { sharedReceives, scheduler } = this.#resources;
    if (status !== SUCCESS) {
      connection?.fail(brokenError(connection.peer, `a transfer failed with "${verbs().describeStatus(status)}"`));
    } else if (id >= FIRST_SEND_ID) connection?.onSent(id);
    else if (connection !== undefined) {
      connection.onReceived(connection.receives.buffers[id], bytes);
      if (connection.credits.needsReview) this.#reviewLater(connection);
    }
    if (id >= FIRST_SEND_ID) scheduler.feedStarved();
    else if (connection?.isClosed === false) connection.receives.recycle(id);
    else if (this.#error === undefined) sharedReceives?.recycle(id);
  }

  #reviewLater(connection: VerbsConnection): void {
    if (!connection.isOpen) return;
    this.#borrowers.add(connection);
    if (!this.#reviewTimer.isRunning) this.#reviewTimer.start(REVIEW_MS);
  }

  #reviewCredits(): void {
    const borrowers = [...this.#borrowers];
    this.#borrowers.clear();
    for (const borrower of borrowers) {
      if (!borrower.isOpen) continue;
      borrower.credits.review();
      if (borrower.credits.needsReview) this.#reviewLater(borrower);
      this.#resources.scheduler.schedule(borrower);
    }
  }

  #takeDatagrams(): boolean {
    const { udQp } = this.#resources;
    let news = false;
    for (let bytes = udQp.take(); bytes !== undefined; bytes = udQp.take()) {
      news = true;
      if (senderOf(bytes) !== this.#settings.rank) this.#onDatagram(senderOf(bytes), bytes);
    }
    return news;
  }

  #onDatagram(peer: number, bytes: Buffer): void {
    const { udQp } = this.#resources;
    const { callbacks } = this.#settings;
    const datagram = parseDatagram(bytes);
    if (typeof datagram === 'string') {
      callbacks.failPeer(peer, protocolError(peer, datagram));
      return;
    }
    if (!udQp.cards.has(peer)) udQp.cards.set(peer, datagram.from);
    const { error } = callbacks.endpointOf(peer);
    if (datagram.kind === DISCONNECT) this.#onDisconnect(peer, datagram.reason);
    else if (error !== undefined) udQp.send(peer, DISCONNECT, { reason: error.code });
    else if (datagram.kind === REQUEST) this.#acceptFrom(peer)?.manager.receive(datagram);
    else this.#connections.get(peer)?.manager.receive(datagram);
  }

  // Failures.

  #onDisconnect(peer: number, reason: string | undefined): void {
    // What it sent before still counts.
    this.#settle();
    const cause = reason === 'ERR_CLOSED' ? 'it has closed' : `it gave up with ${reason}`;
    this.#disconnecting = peer;
    this.#settings.callbacks.failPeer(peer, brokenError(peer, cause));
    this.#disconnecting = undefined;
  }

  #onEvent(queuePair: number, text: string): void {
    const connection = this.#byQueuePair.get(queuePair);
    if (connection === undefined) return;
    this.#settle();
    connection.fail(brokenError(connection.peer, `the device reported "${text}"`));
  }

  disconnect(peer: number, error: RdmaError, quiet: () => void): void {
    const { udQp, sharedReceives } = this.#resources;
    const connection = this.#connections.get(peer);
    if (peer === this.#settings.rank) this.#loopbackError ??= error;
    if (connection !== undefined) {
      this.#connections.delete(peer);
      this.#byQueuePair.delete(connection.parameters.address.qpn);
      connection.close();
      connection.abandonTransfers();
      sharedReceives?.replace(connection.credits.borrowed);
      // Not now, since serving the others may finish their requests, and the core is in the middle of a failure.
      this.#hasFreed = true;
      this.#settings.callbacks.wake();
    }
    if (peer !== this.#disconnecting) udQp.send(peer, DISCONNECT, { reason: error.code });
    quiet();
  }

  close(error: RdmaError, orderly: boolean, quiet: () => void): void {
    this.#shutDown(error, orderly);
    quiet();
  }

  #fail(error: RdmaError): void {
    if (this.#error !== undefined) return;
    this.#shutDown(error, false);
    this.#settings.callbacks.fail(error);
  }

  #shutDown(error: RdmaError, orderly: boolean): void {
    if (this.#error !== undefined) return;
    const { context, udQp } = this.#resources;
    const connections = [...this.#connections.values()];
    this.#error = error;
    this.#reviewTimer.stop();
    this.#connections.clear();
    this.#byQueuePair.clear();
    for (const connection of connections) connection.close();
    if (!orderly) for (const { peer } of connections) udQp.send(peer, DISCONNECT, { reason: error.code });
    context.users.delete(this.deviceUser);
    this.#resources.close();
    for (const connection of connections) connection.abandonTransfers();
  }
}
