// The request: one class, of one shape, for everything that a rank may have to wait for.

import type { RdmaError } from '../../base/errors.js';
import type { ListNode } from '../../base/list.js';
import { DOUBLE_ZERO } from '../../base/size.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import type { Envelope } from './envelope.js';
import type { Group } from './group.js';
import type { Meter } from './meters.js';

export const enum Kind {
  Send,
  Receive,
  Probe,
  /** A message that came before its receive. */
  Unexpected,
  /** An operation that a NIC carries out on a peer's memory. */
  Rma,
  /** A wait for a peer's active message, or for a connection. It holds no buffer. */
  Wait,
  /** A call that its `task` carries out, with other requests as its children. */
  Compound,
}

export const enum State {
  New,
  /** In a context's posted or unexpected queue. */
  Matching,
  /** In an endpoint's send queue. */
  Queued,
  /** In an endpoint's table: the peer or the NIC has a part in it. */
  InFlight,
  Done,
}

/** Hears that a request has ended. It may run inside a transport's poll, so it passes further work to `defer`. */
export interface Parent {
  /** The child is reused as soon as this returns. It never throws. */
  onChildDone(child: Request): void;
}

/** The work behind a compound request. */
export interface Task {
  /** It waits for no peer, and only copies. A poll cannot find that it has ended, but would carry it on. */
  readonly isLocal?: boolean;
  /** Ends the request as soon as nothing can touch the caller's buffers. It may be called more than once. */
  cancel(error: RdmaError): void;
  /** For the list of what is pending. `purpose` is that of the call which this is a part of, such as `for a window`. */
  describe(purpose?: string): string;
}

/** Counts the requests that wait for one peer, or for any. */
export interface WaitCount {
  waits: number;
  /** It wraps. Only its changes matter. */
  endedWaits: number;
}

export function endWait(count: WaitCount): void {
  count.waits--;
  count.endedWaits = (count.endedWaits + 1) & 0xfffffff;
}

/** Where a rendezvous's bytes lie. Only the transport reads the last three. */
export interface RendezvousSource {
  /** The send's handle at its own endpoint. */
  remoteHandle: number;
  /** The sender may cancel, and go on from a copy. */
  revocable: boolean;
  key: number;
  address: number;
  exposedBytes: number;
}

/** A request to send: the envelope of a message whose bytes are still at its sender. */
export interface Rts extends Envelope, RendezvousSource {}

export function blankRts(): Rts {
  return {
    peer: 0,
    context: 0,
    tag: 0,
    bytes: 0,
    signature: DOUBLE_ZERO,
    count: DOUBLE_ZERO,
    remoteHandle: 0,
    revocable: false,
    key: DOUBLE_ZERO,
    address: DOUBLE_ZERO,
    exposedBytes: DOUBLE_ZERO,
  };
}

/** A request's place in a second list. */
export class RequestNode implements ListNode<RequestNode> {
  prev: RequestNode | undefined = undefined;
  next: RequestNode | undefined = undefined;

  constructor(
    readonly request: Request,
    readonly key: number,
  ) {}
}

/** For a request that nobody waits for. */
export const NO_PARENT: Parent = { onChildDone: () => {} };

const MAX_FREE_REQUESTS = 1024;
/** In an object, where it is read without a check that it has been initialised. */
const freeList: { first: Request | undefined; length: number } = { first: undefined, length: 0 };

export class Request implements Rts, ListNode<Request> {
  kind: Kind = Kind.Send;
  state: State = State.New;
  // A receive's peer and tag may be ANY until it has matched. It then takes the message's envelope.
  peer = 0;
  context = 0;
  tag = 0;
  bytes = 0;
  signature = DOUBLE_ZERO;
  count = DOUBLE_ZERO;
  /** Pinned until it is done. */
  span: Span = EMPTY_SPAN;
  error: RdmaError | undefined = undefined;
  /** With none, the caller is polling for it, and releases it. */
  parent: Parent | undefined = undefined;
  /** For the parent, to tell its children apart. */
  cookie = 0;
  task: Task | undefined = undefined;
  /** What a compound request's call returns. */
  result: unknown = undefined;
  waitsOn: WaitCount | undefined = undefined;

  // In a queue.
  prev: Request | undefined = undefined;
  next: Request | undefined = undefined;
  /** Its places in a queue's hashed lists, once it has any, and its position in that queue. */
  hashed: RequestNode[] | undefined = undefined;
  order = 0;

  // Of a receive.
  /** Gives the buffer for a message that has matched, or throws to drop it. With none, `span` has to be large enough. */
  accept: ((request: Request) => Span) | undefined = undefined;
  /** Set if its call returns a status, which names a rank of this group. */
  group: Group | undefined = undefined;
  elementBytes = 1;
  /** Whether it was from any rank, once it is in flight. */
  wasWildcard = false;

  // In flight.
  /** Its index in its endpoint's table. */
  handle = -1;
  remoteHandle = -1;
  revocable = false;
  key = DOUBLE_ZERO;
  address = DOUBLE_ZERO;
  exposedBytes = DOUBLE_ZERO;
  /** Whatever the transport keeps for it. */
  transfer: unknown = undefined;
  /** Why it was cancelled, if it could not be stopped. That is its error if it then fails. */
  overdue: RdmaError | undefined = undefined;

  // Of a call.
  meter: Meter | undefined = undefined;
  /** When it began to wait, or 0 if it is not timed yet. */
  waitingSince = DOUBLE_ZERO;

  // Of a call that has outlasted its first spin.
  readonly callNode: RequestNode = new RequestNode(this, 0);
  resolve: ((result: unknown) => void) | undefined = undefined;
  stopDeadline: (() => void) | undefined = undefined;

  private constructor() {}

  static create(kind: Kind, peer: number, context: number, tag: number): Request {
    let request = freeList.first;
    if (request === undefined) request = new Request();
    else {
      freeList.first = request.next;
      freeList.length--;
      request.next = undefined;
    }
    request.kind = kind;
    request.state = State.New;
    request.peer = peer;
    request.context = context;
    request.tag = tag;
    return request;
  }

  static send(peer: number, context: number, tag: number, span: Span, signature: number, count: number): Request {
    const request = Request.create(Kind.Send, peer, context, tag);
    request.bytes = span.bytes;
    request.signature = signature;
    request.count = count;
    request.revocable = false;
    request.hold(span);
    return request;
  }

  static compound(task: Task): Request {
    const request = Request.create(Kind.Compound, 0, 0, 0);
    request.task = task;
    return request;
  }

  /** For work that has ended without one. */
  static done(): Request {
    const request = Request.create(Kind.Compound, 0, 0, 0);
    request.complete(undefined);
    return request;
  }

  get isDone(): boolean {
    return this.state === State.Done;
  }

  hold(span: Span): void {
    span.pin();
    this.span = span;
  }

  takeEnvelope({ peer, tag, bytes, signature, count }: Envelope): void {
    this.peer = peer;
    this.tag = tag;
    this.bytes = bytes;
    this.signature = signature;
    this.count = count;
  }

  takeSource({ remoteHandle, revocable, key, address, exposedBytes }: RendezvousSource): void {
    this.remoteHandle = remoteHandle;
    this.revocable = revocable;
    this.key = key;
    this.address = address;
    this.exposedBytes = exposedBytes;
  }

  waitOn(count: WaitCount): void {
    count.waits++;
    this.waitsOn = count;
  }

  stopWaiting(): void {
    if (this.waitsOn !== undefined) endWait(this.waitsOn);
    this.waitsOn = undefined;
  }

  /** Called exactly once, when it is in no queue or table, and neither a peer nor a device will touch its span again. */
  complete(error: RdmaError | undefined): void {
    this.state = State.Done;
    if (error !== undefined) this.error = this.overdue ?? error;
    this.span.unpin();
    this.stopWaiting();
    const { parent } = this;
    if (parent === undefined) return;
    parent.onChildDone(this);
    this.release();
  }

  /** Gives a parent to a request that was started without one. If it has ended already, the parent hears so now. */
  reportTo(parent: Parent): void {
    this.parent = parent;
    if (!this.isDone) return;
    parent.onChildDone(this);
    this.release();
  }

  /** Returns it to the free list. Nothing may refer to it any more. */
  release(): void {
    this.span = EMPTY_SPAN;
    this.error = undefined;
    this.parent = undefined;
    this.task = undefined;
    this.result = undefined;
    this.accept = undefined;
    this.group = undefined;
    this.transfer = undefined;
    this.overdue = undefined;
    if (freeList.length === MAX_FREE_REQUESTS) return;
    this.next = freeList.first;
    freeList.first = this;
    freeList.length++;
  }
}
