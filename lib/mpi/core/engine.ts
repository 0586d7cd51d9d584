// One rank's traffic. The engine hands sends to endpoints, and gives what the transports deliver to an active message's
// handler, to a posted receive, or else to the unexpected queue.
import { RdmaError, toRdmaError } from '../../base/errors.js';
import { keepNodeAlive, now, serveEvents } from '../../base/event-loop.js';
import { Fifo } from '../../base/fifo.js';
import { List } from '../../base/list.js';
import { markUsed, Source, wake } from '../../base/progress.js';
import { trace } from '../../base/trace.js';
import { EMPTY_SPAN, Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import type { Payload, Transport, TransportCallbacks } from '../transport/transport.js';
import { ActiveMessages, type Handler } from './active-messages.js';
import { Endpoint } from './endpoint.js';
import { ACTIVE_MESSAGE_CONTEXT, ANY, blankEnvelope, type Envelope, FIRST_FREE_CONTEXT } from './envelope.js';
import { FlowControl, tooManyUnexpected } from './flow-control.js';
import type { Group } from './group.js';
import { Context } from './matching.js';
import { Kind, NO_PARENT, Request, type RequestNode, type Rts, type WaitCount } from './request.js';
import { type Shortage, Shortages } from './shortages.js';

const NO_HANDLE = -1;
const MAX_PROGRESS_MS = 2;

/** Work that waits on memory, and not on messages. A transport wakes the engine for it. */
export interface Poller {
  /** It never throws, and says whether it has moved on. */
  poll(): boolean;
}

export class Engine extends Source implements TransportCallbacks {
  readonly rank: number;
  readonly size: number;
  /** Those that have been made, in that order. */
  readonly endpoints: Endpoint[] = [];
  /** Those that are closed or failed, in that order. */
  readonly ended: Endpoint[] = [];
  /** They hear of each peer that closes or fails. They may run inside a poll, so they pass further work to `defer`. */
  readonly onPeerEnd = new Set<(peer: Endpoint) => void>();
  readonly onEnd = new Set<(error: RdmaError) => void>();
  readonly contexts = new Map<number, Context>();
  /** The user's calls that have not ended, in their order. They keep Node alive. */
  readonly calls = new List<RequestNode>();
  readonly wildcardWaits: WaitCount = { waits: 0, endedWaits: 0 };
  readonly flowControl: FlowControl;
  readonly activeMessages: ActiveMessages;
  readonly shortages: Shortages;
  /** They hear of each shortage that has lasted, and fail what waits for its end. */
  readonly onLastingShortage = new Set<(shortage: Shortage) => void>();
  /** The polls in which a poller has moved on. It wraps. */
  pollerSteps = 0;
  /** Cleared once the pending calls are not to keep Node alive. */
  holdsNode = true;
  transports: readonly Transport[] = [];
  pollsPerCall = 0;
  /** Set once no call may begin. Active messages go on until `error` is set. */
  refusal: RdmaError | undefined = undefined;
  error: RdmaError | undefined = undefined;
  /** Set while it polls, or runs a user's operator. It cannot poll again from in there. */
  isInside = false;

  #route: (peer: number) => Transport | undefined = () => undefined;
  readonly #endpointByRank: (Endpoint | undefined)[];
  /** That of the latest message. */
  #recent: Context;
  #nextContext = FIRST_FREE_CONTEXT;
  readonly #pollers: Poller[] = [];
  readonly #deferred = new Fifo<() => void>();
  /** A small send is over when `trySend` returns, so one envelope serves them all. */
  readonly #outgoing = blankEnvelope();
  #keepsNodeAlive = false;

  constructor(rank: number, size: number) {
    super();
    this.listens = true;
    this.rank = rank;
    this.size = size;
    this.#endpointByRank = new Array(size).fill(undefined);
    this.flowControl = new FlowControl(this.wildcardWaits, this);
    this.activeMessages = new ActiveMessages(this);
    this.shortages = new Shortages(rank, (shortage) => this.#failForShortage(shortage));
    this.#recent = new Context(0);
    this.contexts.set(0, this.#recent).set(1, new Context(1));
  }

  /** `route` gives the transport that carries the messages to another rank. */
  attach(transports: readonly Transport[], route: (peer: number) => Transport | undefined): void {
    this.transports = transports;
    this.#route = route;
    this.maxSpinMs = Math.max(0, ...transports.map(({ spinMs }) => spinMs));
    this.pollsPerTick = transports.length === 1 ? transports[0].pollsPerTick : 1;
    this.pollsPerCall = transports.length === 0 ? 0 : Math.min(...transports.map(({ pollsPerCall }) => pollsPerCall));
    this.wake();
  }

  endpointOf(peer: number): Endpoint {
    return this.#endpointByRank[peer] ?? this.#addEndpoint(peer);
  }

  #addEndpoint(peer: number): Endpoint {
    const transport = peer === this.rank ? undefined : this.#route(peer);
    const endpoint = new Endpoint(peer, transport, this);
    if (this.error !== undefined) endpoint.end('closed', this.error);
    this.#endpointByRank[peer] = endpoint;
    this.endpoints.push(endpoint);
    return endpoint;
  }

  /** Opens a context for a new communicator, and the one after it. Peers learn of it only afterwards. */
  newContext(): number {
    const id = this.#nextContext;
    this.#nextContext += 2;
    this.contexts.set(id, new Context(id)).set(id + 1, new Context(id + 1));
    return id;
  }

  /** Opens our contexts to a communicator's calls: that of its messages between two ranks, and that of its collectives. */
  contextsOf(group: Group): [Context, Context] {
    const id = group.contextOf(group.rank);
    const messages = this.contexts.get(id) as Context;
    const collectives = this.contexts.get(id + 1) as Context;
    messages.group = group;
    collectives.group = group;
    return [messages, collectives];
  }

  /** Fails a context's receives that have not matched, and drops its messages for good. */
  closeContext(id: number, error: RdmaError): void {
    const context = this.contexts.get(id);
    if (context === undefined) return;
    context.closure = error;
    this.#clear(context, error);
    this.contexts.delete(id);
  }

  // Sending.

  /** Makes no request. It does nothing unless the message is eager and can leave at once. */
  trySend(peer: number, context: number, tag: number, span: Span, signature: number, count: number): boolean {
    const envelope = this.#outgoing;
    envelope.peer = peer;
    envelope.context = context;
    envelope.tag = tag;
    envelope.bytes = span.bytes;
    envelope.signature = signature;
    envelope.count = count;
    markUsed(this);
    return this.endpointOf(peer).trySend(envelope, span);
  }

  /** The send may end before this returns. */
  send(send: Request): void {
    const endpoint = this.endpointOf(send.peer);
    const refusal = send.context === ACTIVE_MESSAGE_CONTEXT ? this.error : this.refusal;
    markUsed(this);
    if (refusal !== undefined || endpoint.error !== undefined) send.complete(refusal ?? endpoint.error);
    else if (send.peer === this.rank) send.complete(this.#deliver(send, send.span, 0));
    else {
      if (send.parent !== NO_PARENT) this.beginWait(send, endpoint);
      endpoint.send(send);
    }
  }

  /** Nobody waits for it, and a failure is ignored: the peer's own shows in other ways. */
  sendActive(peer: number, handler: Handler, first: number = 0, second: number = 0, payload?: Buffer): void {
    const span = payload === undefined ? EMPTY_SPAN : Span.of('payload', payload);
    if (this.trySend(peer, ACTIVE_MESSAGE_CONTEXT, handler, span, first, second)) return;
    const send = Request.send(peer, ACTIVE_MESSAGE_CONTEXT, handler, span, first, second);
    send.parent = NO_PARENT;
    this.send(send);
  }

  /** Puts an RMA operation or a wait in flight to its peer. If that has ended, the request fails, and this says so. */
  track(request: Request): boolean {
    const endpoint = this.endpointOf(request.peer);
    markUsed(this);
    if (endpoint.error !== undefined) {
      request.complete(endpoint.error);
      return false;
    }
    this.beginWait(request, endpoint);
    endpoint.track(request);
    return true;
  }

  /** The failure detector and flow control then see the request as a wait for that peer, or with none, for any. */
  beginWait(request: Request, endpoint: Endpoint | undefined): void {
    request.waitOn(endpoint ?? this.wildcardWaits);
    this.flowControl.onWait(endpoint);
  }

  // Receiving.

  /** Starts a receive or a probe, which may end before this returns. */
  receive(context: Context, receive: Request): void {
    markUsed(this);
    const message = context.unexpected.length === 0 ? undefined : context.unexpected.find(receive.peer, receive.tag);
    if (message !== undefined) {
      this.#takeUnexpected(context, receive, message);
      return;
    }
    const endpoint = receive.peer === ANY ? undefined : this.endpointOf(receive.peer);
    const error = context.closure ?? (endpoint === undefined ? this.#unacknowledgedFailure(context) : endpoint.error);
    if (error !== undefined) receive.complete(error);
    else {
      context.posted.push(receive);
      this.beginWait(receive, endpoint);
    }
  }

  /** Ends a receive or a probe that has not matched. */
  withdraw(receive: Request, error: RdmaError | undefined): void {
    this.contexts.get(receive.context)?.posted.remove(receive);
    receive.complete(error);
  }

  /** Drops the messages with this tag, or with ANY, that are here. Their sends succeed. */
  drop(context: Context, tag: number): void {
    const { unexpected } = context;
    for (let message = unexpected.find(ANY, tag); message !== undefined; message = unexpected.find(ANY, tag)) {
      const { peer, remoteHandle } = message;
      this.#dequeue(context, message);
      message.release();
      if (remoteHandle !== NO_HANDLE) this.endpointOf(peer).connection?.discard(remoteHandle);
    }
  }

  onEager(envelope: Envelope, payload: Payload, at: number): void {
    this.#countArrival(envelope);
    const error = this.#deliver(envelope, payload, at);
    if (error !== undefined) this.failPeer(envelope.peer, error);
  }

  #countArrival({ peer }: Envelope): void {
    const endpoint = this.endpointOf(peer);
    endpoint.received = (endpoint.received + 1) | 0;
  }

  onRts(rts: Rts): void {
    this.#countArrival(rts);
    const context = this.#findContext(rts.context);
    const receive = context === undefined ? this.activeMessages.receiveOf(rts) : this.#takePosted(context, rts);
    if (receive !== undefined) this.#get(receive, rts);
    else if (context !== undefined && isWanted(context, rts)) this.#enqueue(context, rts, EMPTY_SPAN).takeSource(rts);
    else this.endpointOf(rts.peer).connection?.discard(rts.remoteHandle);
  }

  /** There is none for an active message, nor once the communicator has closed. */
  #findContext(id: number): Context | undefined {
    if (this.#recent.id === id) return this.#recent;
    const context = this.contexts.get(id);
    if (context !== undefined) this.#recent = context;
    return context;
  }

  /** Returns an error if the message had to be kept, and could not be. */
  #deliver(envelope: Envelope, payload: Payload, at: number): RdmaError | undefined {
    const context = this.#findContext(envelope.context);
    const receive =
      context === undefined ? this.activeMessages.receiveOf(envelope) : this.#takePosted(context, envelope);
    if (receive !== undefined) copyInto(receive, envelope, payload, at);
    else if (context !== undefined && isWanted(context, envelope))
      return this.#keepCopy(context, envelope, payload, at);
    return undefined;
  }

  /** Answers the probes that come before the receive. */
  #takePosted(context: Context, envelope: Envelope): Request | undefined {
    for (;;) {
      const receive = context.posted.find(envelope.peer, envelope.tag);
      if (receive === undefined) return undefined;
      context.posted.remove(receive);
      if (receive.kind === Kind.Receive) return receive;
      receive.takeEnvelope(envelope);
      receive.complete(undefined);
    }
  }

  #keepCopy(context: Context, envelope: Envelope, payload: Payload, at: number): RdmaError | undefined {
    const { peer, bytes } = envelope;
    if (peer === this.rank && !this.flowControl.hasRoomFor(bytes)) return tooManyUnexpected(peer);
    try {
      const copy = bytes === 0 ? EMPTY_SPAN : new Span(Buffer.allocUnsafe(bytes), 0, bytes, undefined);
      if (!payload.read(at, bytes, copy)) return detachedError();
      this.#enqueue(context, envelope, copy).remoteHandle = NO_HANDLE;
      return undefined;
    } catch (thrown) {
      return toRdmaError(thrown);
    }
  }

  #enqueue(context: Context, envelope: Envelope, copy: Span): Request {
    const message = Request.create(Kind.Unexpected, envelope.peer, context.id, envelope.tag);
    message.takeEnvelope(envelope);
    message.span = copy;
    context.unexpected.push(message);
    this.flowControl.hold(this.endpointOf(envelope.peer), copy.bytes);
    return message;
  }

  #dequeue(context: Context, message: Request): void {
    context.unexpected.remove(message);
    this.flowControl.release(this.endpointOf(message.peer), message.span.bytes);
  }

  #takeUnexpected(context: Context, receive: Request, message: Request): void {
    if (receive.kind === Kind.Probe) {
      receive.takeEnvelope(message);
      receive.complete(undefined);
      return;
    }
    this.#dequeue(context, message);
    if (message.remoteHandle === NO_HANDLE) copyInto(receive, message, message.span, 0);
    else this.#get(receive, message);
    message.release();
  }

  #get(receive: Request, rts: Rts): void {
    const endpoint = this.endpointOf(rts.peer);
    const { connection } = endpoint;
    const wasWildcard = receive.peer === ANY;
    const refusal = accept(receive, rts);
    if (refusal !== undefined || connection === undefined) {
      connection?.discard(rts.remoteHandle);
      receive.complete(refusal ?? endpoint.error);
      return;
    }
    receive.takeSource(rts);
    receive.wasWildcard = wasWildcard;
    receive.stopWaiting();
    this.beginWait(receive, endpoint);
    endpoint.track(receive);
    connection.get(receive);
  }

  // Failures.

  onShortage(shortage: Shortage): void {
    if (this.error === undefined) this.shortages.add(shortage);
  }

  #failForShortage(shortage: Shortage): void {
    const { error, peer, direction } = shortage;
    if (direction === 'out') this.endpointOf(peer).failQueuedSends(error);
    for (const { posted } of direction === 'in' ? this.contexts.values() : []) {
      for (const receive of posted.toArray()) {
        const from = receive.peer;
        const mayBeCaller = from === ANY || (peer === ANY && !this.endpointOf(from).isConnected);
        if (from === peer || mayBeCaller) this.withdraw(receive, error);
      }
    }
    for (const listener of this.onLastingShortage) listener(shortage);
    this.wake();
  }

  failPeer(peer: number, error: RdmaError): void {
    this.#endPeer(this.endpointOf(peer), 'failed', error);
  }

  closePeer(rank: number): void {
    const error = new RdmaError('ERR_CLOSED', `Rank ${rank} has closed its world.`, { rank });
    this.#endPeer(this.endpointOf(rank), 'closed', error);
  }

  #endPeer(endpoint: Endpoint, state: 'closed' | 'failed', error: RdmaError): void {
    const { rank } = endpoint;
    if (endpoint.error !== undefined) return;
    // Only the NIC's connection to this rank itself can fail, and messages to it go on.
    if (rank !== this.rank) {
      endpoint.end(state, error);
      this.ended.push(endpoint);
      trace('rank %d: lost rank %d: %s', this.rank, rank, error.message);
    }
    for (const { kind, context, wasWildcard } of endpoint.transfers()) {
      if (kind === Kind.Receive && wasWildcard) this.contexts.get(context)?.acknowledgedFailures.add(rank);
    }
    this.#disconnect([endpoint], error, (transport, quiet) => transport.disconnect(rank, error, quiet));
    if (rank === this.rank) return;
    for (const context of this.contexts.values()) this.#failMatching(context, endpoint, error);
    for (const listener of this.onPeerEnd) listener(endpoint);
    this.wake();
  }

  /** Stops every transport, and then fails the endpoints' requests. */
  #disconnect(endpoints: Endpoint[], error: RdmaError, stop: (transport: Transport, quiet: () => void) => void): void {
    let writers = this.transports.length + 1;
    const quiet = (): void => {
      if (--writers === 0) for (const endpoint of endpoints) endpoint.failRequests(error, true);
    };
    for (const transport of this.transports) stop(transport, quiet);
    for (const endpoint of endpoints) endpoint.failRequests(error, false);
    quiet();
  }

  #failMatching(context: Context, { rank, state }: Endpoint, error: RdmaError): void {
    // What it sent whole can still be received.
    for (const message of context.unexpected.toArray()) {
      if (message.peer !== rank || message.remoteHandle === NO_HANDLE) continue;
      this.#dequeue(context, message);
      message.release();
    }
    const endsWildcards = state === 'failed' && context.group?.isMember(rank) === true;
    for (const receive of context.posted.toArray()) {
      if (receive.peer === ANY && endsWildcards) context.acknowledgedFailures.add(rank);
      else if (receive.peer !== rank) continue;
      this.withdraw(receive, error);
    }
  }

  /** Each death rejects the receives from any rank that are pending, or else the next one that has to wait. */
  #unacknowledgedFailure({ acknowledgedFailures, group }: Context): RdmaError | undefined {
    for (const { rank, state, error } of this.ended) {
      if (state !== 'failed' || acknowledgedFailures.has(rank) || !group?.isMember(rank)) continue;
      acknowledgedFailures.add(rank);
      return error;
    }
    return undefined;
  }

  #clear(context: Context, error: RdmaError): void {
    for (let receive = context.posted.first; receive !== undefined; receive = context.posted.first) {
      this.withdraw(receive, error);
    }
    this.drop(context, ANY);
  }

  /** Refuses new calls, and gives up on receiving. Sends, matched transfers and active messages go on. */
  stopReceiving(error: RdmaError): void {
    this.refusal ??= error;
    for (const context of this.contexts.values()) {
      context.closure ??= error;
      this.#clear(context, error);
    }
  }

  /** Ends everything, and the peers take that for a failure. */
  fail(error: RdmaError): void {
    this.#end(error, false);
  }

  /** Ends everything, once all ranks are closing. */
  close(error: RdmaError): void {
    this.#end(error, true);
  }

  #end(error: RdmaError, orderly: boolean): void {
    if (this.error !== undefined) return;
    this.error = error;
    this.listens = false;
    for (const endpoint of this.endpoints) if (endpoint.error === undefined) endpoint.end('closed', error);
    this.stopReceiving(error);
    this.#disconnect(this.endpoints, error, (transport, quiet) => transport.close(error, orderly, quiet));
    this.transports = [];
    this.flowControl.stop();
    this.shortages.stop();
    for (const listener of this.onEnd) listener(error);
    this.#keepNodeAlive(false);
  }

  // Progress.

  /** Runs a task, which must not throw, at the end of the next poll, where it may use the engine freely. */
  defer(task: () => void): void {
    this.#deferred.push(task);
    if (!this.isInside) wake(this);
  }

  addPoller(poller: Poller): void {
    this.#pollers.push(poller);
    markUsed(this);
  }

  removePoller(poller: Poller): void {
    const pollers = this.#pollers;
    const last = pollers.pop() as Poller;
    if (last !== poller) pollers[pollers.indexOf(poller)] = last;
  }

  wake(): void {
    wake(this);
  }

  get busy(): boolean {
    return this.calls.length > 0 || this.#deferred.length > 0;
  }

  poll(): boolean {
    if (this.isInside) return false;
    this.isInside = true;
    const { transports } = this;
    const pollers = this.#pollers;
    let news = false;
    for (let i = 0; i < pollers.length; i++) news = pollers[i].poll() || news;
    if (news) this.pollerSteps = (this.pollerSteps + 1) | 0;
    for (let i = 0; i < transports.length; i++) news = transports[i].poll(news) || news;
    if (this.#deferred.length > 0) news = this.#runDeferred();
    this.isInside = false;
    return news;
  }

  /** Does a bounded share of the work that there is, without the event loop. */
  progress(): void {
    if (this.isInside || this.error !== undefined) return;
    serveEvents(0);
    this.pollWhileNews();
  }

  pollWhileNews(): void {
    const end = now() + MAX_PROGRESS_MS;
    while (this.poll() && now() < end);
    wake(this);
  }

  /** Runs the user's code in the middle of a call, where it must not start a poll. */
  callUser(code: () => void): void {
    const wasInside = this.isInside;
    this.isInside = true;
    try {
      code();
    } finally {
      this.isInside = wasInside;
      if (!wasInside) wake(this);
    }
  }

  #runDeferred(): true {
    for (let tasks = this.#deferred.length; tasks > 0; tasks--) this.#deferred.shift()?.();
    if (this.#deferred.length > 0) wake(this);
    return true;
  }

  sleep(): void {
    for (const transport of this.transports) transport.sleep();
    this.#keepNodeAlive(this.calls.length > 0 && this.error === undefined && this.holdsNode);
  }

  #keepNodeAlive(keep: boolean): void {
    if (keep !== this.#keepsNodeAlive) keepNodeAlive(keep);
    this.#keepsNodeAlive = keep;
  }
}

function isWanted({ closure, isUnwanted }: Context, { tag }: Envelope): boolean {
  return closure === undefined && isUnwanted?.(tag) !== true;
}

/** Gives a receive its message's envelope and a buffer. Returns why the message has to be dropped, if it does. */
function accept(receive: Request, envelope: Envelope): RdmaError | undefined {
  receive.takeEnvelope(envelope);
  if (receive.accept === undefined) return envelope.bytes <= receive.span.bytes ? undefined : truncatedError(receive);
  try {
    receive.hold(receive.accept(receive));
    return undefined;
  } catch (thrown) {
    return toRdmaError(thrown);
  }
}

function copyInto(receive: Request, envelope: Envelope, payload: Payload, at: number): void {
  const refusal = accept(receive, envelope);
  receive.complete(refusal ?? (payload.read(at, envelope.bytes, receive.span) ? undefined : detachedError()));
}

function truncatedError({ peer, tag, bytes, span, group }: Request): RdmaError {
  return new RdmaError(
    'ERR_TRUNCATED',
    `The message from rank ${group?.rankOf(peer) ?? peer} with tag ${tag} has ${bytes} bytes, but the receive buffer ` +
      `only ${span.bytes}, so it was dropped. Use a larger buffer, or probe or recvNew if the size is unknown.`,
    { rank: peer },
  );
}
