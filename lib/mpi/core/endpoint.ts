// All that a rank knows of one peer: whether it lives, the sends that wait for room, and what is in flight.
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { List } from '../../base/list.js';
import { DOUBLE_ZERO } from '../../base/size.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import {
  type Connection,
  type InboundRing,
  type OutboundRing,
  Outcome,
  type Transport,
  type TransportEndpoint,
} from '../transport/transport.js';
import { ACTIVE_MESSAGE_CONTEXT, type Envelope } from './envelope.js';
import { Kind, type Request, State, type WaitCount } from './request.js';
import { lacksResource, type Shortage } from './shortages.js';

/**
 * `closing` means that the peer has sent its last message, and waits for the other ranks to close. It still receives.
 * After `closed` and `failed`, which are final, `error` says what became of it.
 */
export type EndpointState = 'idle' | 'connecting' | 'open' | 'closing' | 'closed' | 'failed';

export const NOT_DRAINING: number = -1;

/** A table that has grown past this is given up once it is empty. */
const MAX_KEPT_HANDLES = 1024;

interface Owner {
  failPeer(peer: number, error: RdmaError): void;
  onShortage(shortage: Shortage): void;
}

export class Endpoint implements TransportEndpoint, WaitCount {
  state: EndpointState = 'idle';
  error: RdmaError | undefined = undefined;
  waits = 0;
  endedWaits = 0;
  /** Its sends are held back, since too many of its messages are unexpected. */
  paused = false;
  /** Flow control's record of when one of its unexpected messages was last received, and its ticks since then. */
  drainingAt = NOT_DRAINING;
  pausedTicks = 0;

  isConnected = false;
  outbound: OutboundRing | undefined = undefined;
  inbound: InboundRing | undefined = undefined;
  /** The largest message that can skip the send queue, or -1 if none can. */
  directLimit = -1;

  /** The failure detector's probes in a row without an answer, and when the first of them went. */
  probes = 0;
  probedSince = DOUBLE_ZERO;
  /** The ticks of a grace period for which it has given no sign. */
  stalledTicks = 0;
  /** Its messages each way, and the steps of its transfers. They wrap. */
  sent = 0;
  received = 0;
  steps = 0;

  #connection: Connection | undefined = undefined;
  #opened = false;
  readonly #queue = new List<Request>();
  /** Eager sends that a flush has written, and has yet to complete. */
  readonly #written = new List<Request>();
  #flushing = false;
  /** By handle. */
  #table: (Request | undefined)[] = [];
  #freeHandles: number[] = [];
  #inFlight = 0;
  readonly #owner: Owner;

  /** This rank's own endpoint has no transport: it serves only for RMA on itself. */
  constructor(
    readonly rank: number,
    readonly transport: Transport | undefined,
    owner: Owner,
  ) {
    this.#owner = owner;
  }

  get hasQueuedSends(): boolean {
    return this.#queue.length > 0;
  }

  get hasTransfers(): boolean {
    return this.#inFlight > 0;
  }

  /** There is none once the peer has failed. If none can be made, it fails now, unless the lack is our own. */
  get connection(): Connection | undefined {
    if (this.#connection !== undefined || this.error !== undefined) return this.#connection;
    try {
      this.#connection = this.transport?.connectionTo(this.rank);
    } catch (thrown) {
      const retry = (): void => this.#open();
      if (lacksResource(thrown)) this.#owner.onShortage({ error: thrown, peer: this.rank, direction: 'out', retry });
      else this.#owner.failPeer(this.rank, toRdmaError(thrown));
    }
    return this.#connection;
  }

  /** Makes no request. It does nothing unless the message is eager and can leave at once. */
  trySend(envelope: Envelope, span: Span): boolean {
    if (envelope.bytes > this.directLimit) return false;
    if ((this.#connection as Connection).sendEager(envelope, span, false) !== Outcome.Sent) return false;
    this.sent = (this.sent + 1) | 0;
    return true;
  }

  /** The peer has not failed. The send may end before this returns. */
  send(send: Request): void {
    send.state = State.Queued;
    this.directLimit = -1;
    this.#queue.push(send);
    this.sent = (this.sent + 1) | 0;
    if (!this.#opened) this.#open();
    else if (this.#queue.length === 1) this.flush();
  }

  #open(): void {
    if (this.#opened || this.#queue.length === 0) return;
    if (this.state === 'idle') this.state = 'connecting';
    const { connection } = this;
    this.#opened = connection !== undefined;
    connection?.open();
    this.flush();
  }

  /** The library's own messages stay, and go once they can. */
  failQueuedSends(error: RdmaError): void {
    const sends = this.#queue.toArray().filter(({ context }) => context !== ACTIVE_MESSAGE_CONTEXT);
    for (const send of sends) this.#queue.remove(send);
    this.sent = (this.sent - sends.length) | 0;
    for (const send of sends) send.complete(error);
  }

  flush(): void {
    const connection = this.#connection;
    if (connection === undefined || connection.eagerLimit < 0 || this.#flushing) return;
    if (this.state === 'connecting') this.state = 'open';
    this.#flushing = true;
    for (let send = this.#queue.peek(); send !== undefined && this.#write(connection, send); )
      send = this.#queue.peek();
    if (this.error === undefined) connection.commit();
    this.#flushing = false;
    if (this.#queue.length === 0 && this.error === undefined) this.directLimit = connection.eagerLimit;
    // Only now, since a parent may send again, and the transport was building a chain.
    const { error } = this;
    for (let send = this.#written.shift(); send !== undefined; send = this.#written.shift()) {
      send.complete(send.error ?? error);
    }
  }

  /** Says whether the send has left the queue. */
  #write(connection: Connection, send: Request): boolean {
    if (send.bytes <= connection.eagerLimit) {
      const outcome = connection.sendEager(send, send.span, this.#queue.length > 1);
      if (outcome === Outcome.NoRoom || this.error !== undefined) return false;
      if (outcome === Outcome.Detached) {
        send.error = detachedError();
        this.sent = (this.sent - 1) | 0;
      }
      this.#queue.remove(send);
      this.#written.push(send);
      return true;
    }
    send.handle = this.#freeHandles.length > 0 ? this.#freeHandles[this.#freeHandles.length - 1] : this.#table.length;
    if (!connection.sendRts(send) || this.error !== undefined) return false;
    this.#queue.remove(send);
    this.track(send);
    return true;
  }

  /** Puts a request in flight, and gives it a handle. It then ends with `finish`, or with the peer. */
  track(request: Request): void {
    request.state = State.InFlight;
    request.handle = this.#freeHandles.pop() ?? this.#table.length;
    this.#table[request.handle] = request;
    this.#inFlight++;
  }

  find(handle: number): Request | undefined {
    return handle >= 0 && handle < this.#table.length ? this.#table[handle] : undefined;
  }

  transfers(): Request[] {
    return this.#table.filter((request) => request !== undefined);
  }

  finish(request: Request, error: RdmaError | undefined): void {
    this.#table[request.handle] = undefined;
    this.#freeHandles.push(request.handle);
    if (--this.#inFlight === 0 && this.#table.length > MAX_KEPT_HANDLES) {
      this.#table = [];
      this.#freeHandles = [];
    }
    request.complete(error);
  }

  /** Lets another send take over from one that is queued or in flight. */
  replace(old: Request, send: Request): void {
    send.state = old.state;
    if (old.state === State.Queued) {
      this.#queue.replace(old, send);
      return;
    }
    send.handle = old.handle;
    send.transfer = old.transfer;
    this.#table[old.handle] = send;
    this.#connection?.revoke(send);
  }

  noteProgress(): void {
    this.stalledTicks = 0;
    this.steps = (this.steps + 1) | 0;
  }

  /** From now on nothing is sent. The transports have to be told before any request fails. */
  end(state: 'closed' | 'failed', error: RdmaError): void {
    this.state = state;
    this.error = error;
    this.outbound = undefined;
    this.inbound = undefined;
    this.#connection = undefined;
    this.directLimit = -1;
  }

  /** Receives fail only with `receivesToo`, once the peer cannot write to them. */
  failRequests(error: RdmaError, receivesToo: boolean): void {
    for (let send = this.#queue.shift(); send !== undefined; send = this.#queue.shift()) send.complete(error);
    for (let handle = 0; handle < this.#table.length; handle++) {
      const request = this.#table[handle];
      if (request !== undefined && (receivesToo || request.kind !== Kind.Receive)) this.finish(request, error);
    }
  }
}
