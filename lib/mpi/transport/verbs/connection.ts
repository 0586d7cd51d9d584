// One reliable connection, which turns the core's calls into frames and the peer's frames into calls of the core, and
// the resources that all the connections of a rank share.
import { RdmaError, toRdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import { KiB, MiB } from '../../../base/size.js';
import { trace } from '../../../base/trace.js';
import type { Span } from '../../../memory/span.js';
import { addressOf, planPath } from '../../../verbs/addressing.js';
import { connectError } from '../../../verbs/completion-errors.js';
import { type CompletionConsumer, CompletionQueue } from '../../../verbs/completion-queue.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
import type { Mr } from '../../../verbs/mr.js';
import { blankEnvelope, type Envelope, protocolError } from '../../core/envelope.js';
import type { Request } from '../../core/request.js';
import { type Connection, Outcome, type TransportEndpoint, type TransportSettings } from '../transport.js';
import {
  BUFFERS_PER_CONNECTION,
  DEFAULT_EAGER_LIMIT,
  MAX_CONNECTIONS,
  planBuffers,
  REPOST_BATCH,
  ReceiveBuffers,
  Slabs,
  type Vbuf,
} from './buffers.js';
import { ConnectionManager, connectingError, type ManagedConnection } from './connection-manager.js';
import { Credits } from './credits.js';
import {
  type Body,
  blankFrame,
  CREDIT,
  EAGER,
  FIN,
  FRAME_BYTES,
  HEADER_BYTES,
  parseFrame,
  REVOCABLE_RTS,
  RTS,
  writeBody,
  writeHeader,
} from './frames.js';
import { frameOf, onRendezvousFrame, ReceiveTransfer, SendTransfer } from './rendezvous.js';
import { MAX_REQUESTS, PendingQueue, SEND_DEPTH, SendQueue, SendResources } from './send-queue.js';
import { createPinBudgets, type PinBudgets, Transfer, type TransferContext } from './transfer.js';
import { type ConnectionParameters, UdQp } from './ud-qp.js';

/** About 1 s a try, so that the NIC bears a silence for at least as long as the probes do. */
const ACK_TIMEOUT = 18;
/** The most that one work request moves, so that the completions of a long transfer show that it is not stuck. */
const MAX_RDMA_BYTES = MiB;
const MAX_EMULATED_RDMA_BYTES = 256 * KiB;

/** The `transfer` of a request that waits for the connection to open. */
const AWAITS_OPEN = Symbol('awaits open');
const NO_ENVELOPE = blankEnvelope();
const ONLY_CREDITS = frameOf(CREDIT, 0, 0, 0);
const flow = blankFrame();

export class VerbsConnection implements Connection, ManagedConnection, TransferContext {
  eagerLimit = -1;
  /** Whether it is in the scheduler's queue. */
  scheduled = false;
  readonly peer: number;
  readonly endpoint: TransportEndpoint;
  readonly parameters: ConnectionParameters;
  readonly manager: ConnectionManager;
  readonly credits: Credits;
  readonly pending: PendingQueue;
  readonly budgets: PinBudgets;
  readonly copiesByPointer: boolean;

  readonly #resources: Resources;
  readonly #settings: TransportSettings;
  readonly #sendQueue: SendQueue;
  readonly #frame = blankFrame();
  /** The `onPosted` of the control frames in the chain. */
  readonly #onPosted = new Fifo<() => void>();
  #agreedEagerLimit = 0;
  #maxRdmaBytes = 0;
  #closed = false;

  constructor(peer: number, resources: Resources, settings: TransportSettings) {
    const { context, scheduler } = resources;
    this.peer = peer;
    this.#frame.peer = peer;
    this.#resources = resources;
    this.#settings = settings;
    this.endpoint = settings.callbacks.endpointOf(peer);
    this.budgets = resources.budgets;
    this.copiesByPointer = context.copiesByPointer;
    this.#sendQueue = resources.addSendQueue();
    const address = addressOf(context.local, this.#sendQueue.pair.number);
    this.parameters = { address, eagerLimit: resources.eagerLimit };
    this.manager = new ConnectionManager(this, resources.udQp, settings.timeoutMs);
    this.credits = new Credits(resources.receives);
    this.pending = new PendingQueue(() => scheduler.schedule(this));
  }

  get isOpen(): boolean {
    return this.eagerLimit >= 0;
  }

  // Opening and closing.

  open(): void {
    if (this.peer !== this.#settings.rank) this.manager.start();
    else if (!this.isOpen) this.#loopBack();
  }

  /** Opens it, and finishes the request then. The core may finish the request first, so no reference to it is kept. */
  openFor(request: Request): void {
    if (this.isOpen) this.endpoint.finish(request, undefined);
    else {
      request.transfer = AWAITS_OPEN;
      this.open();
    }
  }

  /** For a connection from a rank to itself, whose queue pair is its own peer. */
  #loopBack(): void {
    try {
      this.connect(this.parameters);
      this.onOpen();
    } catch (thrown) {
      this.fail(connectingError(this.peer, thrown));
    }
  }

  connect({ address, eagerLimit }: ConnectionParameters): void {
    const { local } = this.#resources.context;
    const path = planPath(local, this.parameters.address, address);
    try {
      this.#sendQueue.pair.connect({ ...path, timeout: ACK_TIMEOUT });
    } catch (thrown) {
      throw connectError(thrown, address.gid);
    }
    trace('rank %d: verbs connection to rank %d at %s, MTU %d', this.#settings.rank, this.peer, address.gid, path.mtu);
    this.#agreedEagerLimit = Math.min(this.parameters.eagerLimit, eagerLimit);
    this.#maxRdmaBytes = Math.min(path.messageLimit, local.emulated ? MAX_EMULATED_RDMA_BYTES : MAX_RDMA_BYTES);
  }

  onOpen(): void {
    const { endpoint } = this;
    this.eagerLimit = this.#agreedEagerLimit;
    for (const request of endpoint.transfers()) {
      // Finishing one request may end the others.
      const waits = request.transfer === AWAITS_OPEN && endpoint.find(request.handle) === request;
      if (waits && !this.#closed) endpoint.finish(request, undefined);
    }
    this.#resources.scheduler.schedule(this);
  }

  fail(error: RdmaError): void {
    if (!this.#closed) this.#settings.callbacks.failPeer(this.peer, error);
  }

  /** Destroys the queue pair, so that the NIC touches no memory for it. `abandonTransfers` must follow. */
  close(): void {
    this.#closed = true;
    this.eagerLimit = -1;
    this.manager.stop();
    this.#sendQueue.close();
    this.pending.clear();
  }

  abandonTransfers(): void {
    for (const { transfer } of this.endpoint.transfers()) if (transfer instanceof Transfer) transfer.abandon();
  }

  uses(mr: Mr): boolean {
    return this.endpoint.transfers().some(({ transfer }) => transfer instanceof Transfer && transfer.uses(mr));
  }

  // Sending. All connections build their chains in one table, so each is posted before any other code runs.

  sendEager(envelope: Envelope, span: Span, more: boolean): Outcome {
    const length = HEADER_BYTES + envelope.bytes;
    const buffer = this.credits.maySendMessage ? this.#bufferFor(length) : undefined;
    if (buffer === undefined) return Outcome.NoRoom;
    if (!buffer.slab.write(buffer.at + HEADER_BYTES, span)) return Outcome.Detached;
    this.credits.spend(EAGER, more, flow);
    writeHeader(buffer.view, buffer.at, EAGER, flow, envelope);
    this.#sendQueue.addFrame(buffer, length);
    return more || this.#post() ? Outcome.Sent : Outcome.NoRoom;
  }

  sendRts(send: Request): boolean {
    const buffer = this.credits.maySendMessage ? this.#bufferFor(FRAME_BYTES) : undefined;
    if (buffer === undefined) return false;
    this.#addFrame(buffer, send, new SendTransfer(this, send).start());
    return true;
  }

  /** Posts the chain, with a frame for the credits that no other frame has carried, if they are due. */
  commit(): void {
    const { credits } = this;
    const buffer = credits.frameIsDue && credits.maySendControl ? this.#bufferFor(FRAME_BYTES) : undefined;
    if (buffer !== undefined) this.#addFrame(buffer, NO_ENVELOPE, ONLY_CREDITS);
    this.#post();
  }

  get(receive: Request): void {
    ReceiveTransfer.start(this, receive);
  }

  discard(remoteHandle: number): void {
    this.pending.addControl(frameOf(FIN, remoteHandle, 0, 0));
  }

  revoke(send: Request): void {
    (send.transfer as SendTransfer).revoke(send);
  }

  pause(paused: boolean): void {
    this.credits.paused = paused;
    // The caller is in the middle of matching, so no send may end now. The next poll returns the credits.
    if (!paused) this.#resources.scheduler.enlist(this);
  }

  /** Posts all that waits and has room. */
  flush(): void {
    if (this.isOpen && !this.pending.isEmpty) this.#flushPending();
    if (this.isOpen && this.endpoint.hasQueuedSends) this.endpoint.flush();
    if (this.isOpen) this.commit();
  }

  #flushPending(): void {
    const { controls, rdmas } = this.pending;
    for (let frame = controls.peek(); frame !== undefined && this.credits.maySendControl; frame = controls.peek()) {
      const buffer = this.#bufferFor(FRAME_BYTES);
      if (buffer === undefined) break;
      this.#addFrame(buffer, NO_ENVELOPE, frame);
      if (frame.onPosted !== undefined) this.#onPosted.push(frame.onPosted);
      controls.shift();
    }
    for (let rdma = rdmas.peek(); rdma !== undefined && this.#sendQueue.hasRdmaSlot; rdma = rdmas.peek()) {
      this.#sendQueue.addRdma(rdma, this.#maxRdmaBytes);
      if (rdma.remaining === 0) rdmas.shift();
    }
    if (rdmas.length > 0) this.#resources.scheduler.starve(this);
    this.#post();
    while (this.#onPosted.length > 0) this.#onPosted.shift()?.();
  }

  /** If there is none, it has `flush` called when there may be. */
  #bufferFor(bytes: number): Vbuf | undefined {
    const buffer = this.#sendQueue.bufferFor(bytes);
    if (buffer === undefined) this.#resources.scheduler.starve(this);
    return buffer;
  }

  #addFrame(buffer: Vbuf, envelope: Envelope, body: Body): void {
    this.credits.spend(body.kind, false, flow);
    writeHeader(buffer.view, buffer.at, body.kind, flow, envelope);
    writeBody(buffer.view, buffer.at, body);
    this.#sendQueue.addFrame(buffer, FRAME_BYTES);
  }

  /** False if that has failed the peer. */
  #post(): boolean {
    try {
      this.#sendQueue.post();
      return true;
    } catch (thrown) {
      this.fail(brokenError(this.peer, toRdmaError(thrown).message));
      return false;
    }
  }

  // Completions.

  onSent(id: number): void {
    const rdma = this.#sendQueue.complete(id);
    if (rdma === undefined) return;
    this.endpoint.noteProgress();
    if (rdma.remaining === 0 && rdma.outstanding === 0) rdma.onDone();
  }

  onReceived(buffer: Vbuf, length: number): void {
    const frame = this.#frame;
    if (!this.isOpen) this.manager.confirm();
    if (this.#closed) return;
    const fault =
      parseFrame(buffer.view, buffer.at, length, frame) ??
      this.credits.receive(frame.kind, frame) ??
      this.#dispatch(buffer);
    if (fault !== undefined) this.fail(protocolError(this.peer, fault));
    else this.#resources.scheduler.schedule(this);
  }

  #dispatch(buffer: Vbuf): string | undefined {
    const frame = this.#frame;
    const { callbacks } = this.#settings;
    switch (frame.kind) {
      case EAGER:
        if (frame.bytes > this.eagerLimit) return 'a message above the eager limit';
        callbacks.onEager(frame, buffer.slab, buffer.at + HEADER_BYTES);
        return undefined;
      case RTS:
      case REVOCABLE_RTS:
        callbacks.onRts(frame);
        return undefined;
      case CREDIT:
        return undefined;
      default:
        return onRendezvousFrame(this, frame);
    }
  }
}

/** Decides when connections post. It holds them back during a poll, so that what a batch calls for goes in one chain. */
class Scheduler {
  isPolling = false;
  readonly #scheduled = new Fifo<VerbsConnection>();
  readonly #starved = new Set<VerbsConnection>();
  #flushing = false;

  /** Has a connection flushed: at once, or at the end of the poll that is under way. */
  schedule(connection: VerbsConnection): void {
    this.enlist(connection);
    if (!this.isPolling) this.flush();
  }

  /** The same, but never at once. */
  enlist(connection: VerbsConnection): void {
    if (connection.scheduled) return;
    connection.scheduled = true;
    this.#scheduled.push(connection);
  }

  /** Has a connection flushed when any send has completed, since slots and send buffers are shared. */
  starve(connection: VerbsConnection): void {
    this.#starved.add(connection);
  }

  feedStarved(): void {
    if (this.#starved.size === 0) return;
    for (const connection of this.#starved) this.enlist(connection);
    // The first in line goes to the back, so that none takes all that comes free.
    if (this.#scheduled.length > 1) this.#scheduled.push(this.#scheduled.shift() as VerbsConnection);
    this.#starved.clear();
  }

  /** Says whether it has flushed any. */
  flush(): boolean {
    if (this.#flushing || this.#scheduled.length === 0) return false;
    this.#flushing = true;
    for (let next = this.#scheduled.shift(); next !== undefined; next = this.#scheduled.shift()) {
      next.scheduled = false;
      next.flush();
    }
    this.#flushing = false;
    return true;
  }
}

/** What the connections of a rank share. */
export class Resources {
  readonly context: DeviceContext;
  readonly eagerLimit: number;
  readonly completions: CompletionQueue;
  readonly receives: ReceiveBuffers;
  readonly udQp: UdQp;
  readonly budgets: PinBudgets;
  readonly scheduler: Scheduler = new Scheduler();
  readonly #sends: SendResources;
  readonly #owned: { close(): void }[] = [];
  readonly #maxConnections: number;
  #connections = 0;

  constructor(context: DeviceContext, settings: TransportSettings, consumer: CompletionConsumer) {
    this.context = context;
    this.eagerLimit = settings.eagerLimit ?? DEFAULT_EAGER_LIMIT;
    const { bufferBytes, sendBuffers, reserve } = planBuffers(this.eagerLimit);
    const { maxSharedDepth, maxCompletions } = context.native.queryDevice();
    // A destroyed queue pair may leave completions behind while its slots are in use again.
    const sendEntries = 2 * MAX_REQUESTS;
    const replacements = 4 * reserve;
    const common = reserve + replacements + REPOST_BATCH;
    const room = Math.min(maxSharedDepth, maxCompletions - sendEntries) - common;
    this.#maxConnections = Math.min(settings.size, MAX_CONNECTIONS, Math.floor(room / BUFFERS_PER_CONNECTION));
    const depth = common + this.#maxConnections * BUFFERS_PER_CONNECTION;
    try {
      const slabs = this.#own(new Slabs(context.registrations, bufferBytes));
      this.completions = this.#own(new CompletionQueue(context, depth + sendEntries, consumer, settings.callbacks));
      this.receives = new ReceiveBuffers(context, slabs, depth, replacements);
      this.#own(this.receives.queue);
      this.receives.grow(reserve + REPOST_BATCH);
      this.receives.spare = reserve;
      this.#sends = new SendResources(slabs.add(sendBuffers));
      this.udQp = this.#own(new UdQp(context, settings));
    } catch (thrown) {
      this.close();
      throw thrown;
    }
    this.budgets = createPinBudgets(context);
  }

  /** Makes a queue pair, and posts the buffers that its peer is promised. */
  addSendQueue(): SendQueue {
    if (this.#connections >= this.#maxConnections) throw tooManyConnections(this.#maxConnections);
    const { context, completions, receives } = this;
    const { created, inlineBytes } = context.createQueuePair(completions.native, SEND_DEPTH, receives.queue);
    try {
      receives.grow(BUFFERS_PER_CONNECTION);
    } catch (thrown) {
      created.close();
      throw thrown;
    }
    this.#connections++;
    return new SendQueue(created, inlineBytes, this.#sends);
  }

  /** Only once every connection is closed. */
  close(): void {
    for (const resource of this.#owned.splice(0).reverse()) resource.close();
  }

  #own<T extends { close(): void }>(resource: T): T {
    this.#owned.push(resource);
    return resource;
  }
}

export function brokenError(rank: number, cause: string): RdmaError {
  const remedy = 'Look at its output, and at the network between the two hosts.';
  return new RdmaError('ERR_RANK_FAILED', `The connection to rank ${rank} has ended: ${cause}. ${remedy}`, { rank });
}

function tooManyConnections(max: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `A rank can connect to at most ${max} others on this device. Pass the data on through other ranks.`,
  );
}
