// One reliable connection, which turns the core's calls into frames and the peer's frames into calls of the core.
import { RdmaError, toRdmaError } from '../../../base/errors.js';
import { DEFAULT_FAILURE_TIMEOUT_MS } from '../../../base/failure-timeout.js';
import { Fifo } from '../../../base/fifo.js';
import { trace } from '../../../base/trace.js';
import type { Span } from '../../../memory/span.js';
import { ackTimeoutFor, addressOf, planPath } from '../../../verbs/addressing.js';
import { connectError } from '../../../verbs/completion-errors.js';
import type { Mr } from '../../../verbs/mr.js';
import { blankEnvelope, type Envelope, protocolError } from '../../core/envelope.js';
import type { Request } from '../../core/request.js';
import { type Connection, Outcome, type TransportEndpoint, type TransportSettings } from '../transport.js';
import type { ReceiveBuffers, Vbuf } from './buffers.js';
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
import type { PinBudgets } from './pin-budgets.js';
import { frameOf, onRendezvousFrame, ReceiveTransfer, SendTransfer } from './rendezvous.js';
import type { Resources, Scheduled } from './resources.js';
import { PendingQueue, type SendQueue } from './send-queue.js';
import { Transfer, type TransferContext } from './transfer.js';
import type { ConnectionParameters } from './ud-qp.js';

/** The `transfer` of a request that waits for the connection to open. */
const AWAITS_OPEN = Symbol('awaits open');
const NO_ENVELOPE = blankEnvelope();
const ONLY_CREDITS = frameOf(CREDIT, 0, 0, 0);
const flow = blankFrame();

export class VerbsConnection implements Connection, ManagedConnection, Scheduled, TransferContext {
  eagerLimit = -1;
  scheduled = false;
  readonly peer: number;
  readonly endpoint: TransportEndpoint;
  readonly parameters: ConnectionParameters;
  readonly manager: ConnectionManager;
  readonly receives: ReceiveBuffers;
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
    [this.#sendQueue, this.receives] = resources.addQueuePair();
    const address = addressOf(context.local, this.#sendQueue.pair.number);
    this.parameters = { address, eagerLimit: resources.eagerLimit };
    this.manager = new ConnectionManager(this, resources.udQp, settings.timeoutMs);
    this.credits = new Credits(this.receives);
    this.pending = new PendingQueue(() => scheduler.schedule(this));
  }

  get isOpen(): boolean {
    return this.eagerLimit >= 0;
  }

  get isClosed(): boolean {
    return this.#closed;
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
    const { context, tuning } = this.#resources;
    const path = planPath(context.local, this.parameters.address, address);
    // The NIC bears a silence for at least as long as the probes do.
    const timeout = ackTimeoutFor(context.local.failureTimeoutMs ?? DEFAULT_FAILURE_TIMEOUT_MS);
    try {
      this.#sendQueue.pair.connect({ ...path, timeout });
    } catch (thrown) {
      throw connectError(thrown, address.gid);
    }
    trace('rank %d: verbs connection to rank %d at %s, MTU %d', this.#settings.rank, this.peer, address.gid, path.mtu);
    this.#agreedEagerLimit = Math.min(this.parameters.eagerLimit, eagerLimit);
    this.#maxRdmaBytes = Math.min(path.messageLimit, tuning.maxRdmaBytes);
  }

  onOpen(): void {
    const { endpoint } = this;
    this.eagerLimit = this.#agreedEagerLimit;
    endpoint.isConnected = true;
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

export function brokenError(rank: number, cause: string): RdmaError {
  const remedy = 'Look at its output, and at the network between the two hosts.';
  return new RdmaError('ERR_RANK_FAILED', `The connection to rank ${rank} has ended: ${cause}. ${remedy}`, { rank });
}
