// The contract between the core and a transport. A transport moves bytes. The core keeps the send queues, the table of
// what is in flight and the state of each peer, so a transport has no copy of them.
//
// A message of up to the eager limit travels with its envelope. A larger one is a rendezvous, which its receiver drives,
// since a peer's write cannot be recalled and our own read can be stopped:
//
//   sender                          receiver
//   sendRts(send)    --- RTS -->    onRts: the core matches it, now or when its receive is posted
//                    <-- data --    get(receive), or else discard(handle) if nobody wants the bytes
//   finish(send)     <-- FIN ---    finish(receive)
//
// A send that is cancelled still arrives, with the bytes that it was called with. The core copies them, puts a new
// request under the same handle, and calls `revoke`.
import type { RdmaError } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import type { Span } from '../../memory/span.js';
import type { Envelope } from '../core/envelope.js';
import type { Request, Rts } from '../core/request.js';
import type { Shortage } from '../core/shortages.js';

export const TRANSPORT_CHOICES = ['auto', 'verbs', 'shm', 'tcp'] as const satisfies TransportChoice[];
export type TransportChoice = 'auto' | 'verbs' | 'shm' | 'tcp';

/** Where the bytes of an eager message lie. */
export interface Payload {
  /** Copies to the start of `into`. False if that has shrunk or is detached. */
  read(at: number, bytes: number, into: Span): boolean;
}

export const enum Outcome {
  Sent,
  /** Nothing was sent. The transport calls the endpoint's `flush` once there may be room. */
  NoRoom,
  /** Nothing was sent, since the buffer has shrunk or is detached. */
  Detached,
}

/** One transport's traffic with one peer. Messages arrive in the order of their sends. Its methods never throw. */
export interface Connection {
  /** The largest eager message, or -1 until the connection is open. */
  readonly eagerLimit: number;
  /** Called once, before the first send. Unless it is open at once, the transport calls `flush` when it is. */
  open(): void;
  /** With `more`, another send or `commit` follows at once, so the transport may hold the doorbell back. */
  sendEager(envelope: Envelope, span: Span, more: boolean): Outcome;
  /** The send has its handle. False if there is no room. `commit` follows. */
  sendRts(send: Request): boolean;
  commit(): void;

  /** Fetches `bytes` into the span of a receive that has taken an RTS, and calls `finish`, now or later. */
  get(receive: Request): void;
  /** Lets the peer's send succeed without moving its bytes. */
  discard(remoteHandle: number): void;
  /** For a revocable send that now has a copy as its span. Nothing read from the old one from now on may count. */
  revoke(send: Request): void;

  /** Holds the peer's sends back, after at most a few more. Ours go on. It must not call back into the core. */
  pause(paused: boolean): void;
}

// The short path of the user's sends and receives, for a transport whose messages wait in memory that both ranks reach.

export interface OutboundRing {
  /** `sendEager`, for a message with no signature and no count. False if nothing was sent. */
  tryPut(context: number, tag: number, span: Span): boolean;
}

export const enum NotTaken {
  /** No message has come. */
  Empty = -1,
  /** The next message is not eager, does not fit the context, the tag or the span, or cannot be copied. */
  Other = -2,
}

export interface InboundRing {
  /** That of the message which `tryTake` took last. */
  readonly tag: number;
  /** Takes the peer's next message, and polls up to `polls` times for it. Returns its size, or why it was NotTaken. */
  tryTake(context: number, tag: number, span: Span, polls: number): number;
}

/** What a transport sees of the core's endpoint for a peer. */
export interface TransportEndpoint {
  /** Set once the peer has failed or closed. */
  readonly error: RdmaError | undefined;
  /** For the transport to set, once the peer's messages have a way to us. */
  isConnected: boolean;
  /** For the transport to set, while it has them. */
  outbound: OutboundRing | undefined;
  inbound: InboundRing | undefined;
  /** Whether sends wait for room. */
  readonly hasQueuedSends: boolean;
  /** Whether any request is in flight. */
  readonly hasTransfers: boolean;
  /** The request in flight under a handle that a peer has named. The caller checks its kind. */
  find(handle: number): Request | undefined;
  /** All that is in flight. */
  transfers(): Request[];
  /** Completes a request in flight. It is reused at once. Calls back into the transport may come before it returns. */
  finish(request: Request, error: RdmaError | undefined): void;
  /** Sends what is queued, while there is room. */
  flush(): void;
  /** A transfer has moved on, so one that is overdue is not stuck. */
  noteProgress(): void;
}

/** Where a transport delivers. These may call the transport back. */
export interface TransportCallbacks {
  endpointOf(peer: number): TransportEndpoint;
  /** The arguments of these two are good only during the call. */
  onEager(envelope: Envelope, payload: Payload, at: number): void;
  onRts(rts: Rts): void;
  /** Ends all traffic with a peer, on every transport: `disconnect` is called before it returns. */
  failPeer(peer: number, error: RdmaError): void;
  /** The same for a peer that has closed its world, which is no failure. */
  closePeer(peer: number): void;
  /** This rank lacks a resource for some step, which the core has tried again. */
  onShortage(shortage: Shortage): void;
  /** The transport as a whole cannot go on. `close` is called before it returns. */
  fail(error: RdmaError): void;
  /** Asks for `poll` to be called. */
  wake(): void;
}

/**
 * It never keeps Node alive. It waits only through `poll`, and the Watcher and Timer of lib/base, and never through a
 * promise, so that it works under a blocking call.
 */
export interface Transport {
  /** The longest that polling is worth it before `sleep`. */
  readonly spinMs: number;
  /** How many polls take about as long as a microtask. */
  readonly pollsPerTick: number;
  /** How many polls without news a call makes before it leaves the waiting to the progress loop. */
  readonly pollsPerCall: number;
  readonly mapping?: Mapping | undefined;
  readonly rma?: Rma | undefined;

  /** Always the same one for a peer, which has not failed. It throws if none can be made. */
  connectionTo(peer: number): Connection;

  /** Handles some of what has arrived, and says whether anything had. With `hasNews`, the rank has other work. */
  poll(hasNews: boolean): boolean;
  /** Arranges for the next news to call `wake`. One more `poll` always follows. */
  sleep(): void;

  /**
   * Asks a peer for a sign of life, or otherwise sees to it that its death is noticed. False if nothing was asked. Without
   * `mayConnect`, the answer is not worth a connection across the network.
   */
  probe(peer: number, mayConnect: boolean): boolean;
  /** When the last sign came, by the clock of lib/base. */
  lastHeard(peer: number): number;
  /** A better error for a peer that has given no sign, if it has one. */
  explainSilence?(peer: number): RdmaError | undefined;

  /**
   * Ends all traffic with a peer, which it may never have dealt with. When it returns it has forgotten the peer's
   * requests, and the core fails them. It calls `quiet` once the peer cannot write to their buffers, at once if it can.
   */
  disconnect(peer: number, error: RdmaError, quiet: () => void): void;
  /** The same for all peers and for good. `orderly` means that all ranks are closing, so the peers see no failure. */
  close(error: RdmaError, orderly: boolean, quiet: () => void): void;
}

export interface TransportSettings {
  readonly rank: number;
  readonly size: number;
  /** The ranks on this host, if the launcher has said by now. */
  readonly localSize: number | undefined;
  readonly callbacks: TransportCallbacks;
  /** The transport's own choice if left out. */
  readonly eagerLimit: number | undefined;
  /** How long to try to reach a peer that does not answer. One that is only busy is waited for. */
  readonly timeoutMs: number;
  /** Fetches the business card of a peer's transport through the launcher, without the event loop. */
  fetchCard(peer: number, done: (card: string | RdmaError) => void): void;
}

/** What a NIC does to a peer's memory, of which the peer's process hears nothing. */
export interface RmaOperation {
  readonly kind: 'put' | 'get' | 'fetchAdd' | 'compareSwap';
  readonly rkey: number;
  readonly remoteAddress: number;
  /** Unsigned: what an atomic adds or expects, and what it swaps in. */
  readonly operand: bigint;
  readonly desired: bigint;
}

/** One-sided operations on any rank, this one included. Each request is in flight, and ends with `finish`. */
export interface Rma {
  /** Opens the connection, which needs both ranks to make progress. */
  connect(request: Request): void;
  /** Only once `connect` has succeeded. The request's span is the local buffer, and is not empty. */
  post(request: Request, operation: RmaOperation): void;
}

/** As a region: the memory is not in a pool that the peer has mapped. */
export const NO_REGION = -1;

/** Where a span that `share` has taken lies in its region. */
export function offsetInRegion({ extent, offset }: Span): number {
  return (extent?.offset ?? 0) + offset;
}

/** An IPC handle is an entry, an epoch, a region and an offset. An epoch of 0 exports nothing. */
export const IPC_HANDLE_LENGTH = 4;

export function exportsAnything(handle: ArrayLike<number>): boolean {
  return handle[1] !== 0;
}

/** A span of ours that some local peers may use. */
export interface Export {
  readonly handle: readonly number[];
  /** Calls back once the peers cannot touch the span. */
  revoke(then: () => void): void;
}

/** A local peer's span, as we have it mapped. The address is good only between `enter` and `leave`. */
export interface Attachment {
  readonly peer: number;
  readonly address: number;
  /** False if its owner has failed or has revoked it. `leave` follows either way. */
  enter(): boolean;
  leave(): void;
}

/** Memory that two ranks share. */
export interface SharedFrames {
  readonly address: number;
  readonly bytes: Uint8Array;
}

/** Pages that no collective touches cost nothing. */
export const COLLECTIVE_MEMORY_BYTES: number = 20.25 * MiB;

/** A local peer, as its collectives need it. */
export interface MappedPeer {
  /** There is none until it has come, and ours has gone. It then stays mapped, whatever becomes of the peer. */
  collectiveMemory(): SharedFrames | undefined;
  /** Lets it map the region that the span is in, and returns that region, or NO_REGION if it cannot. */
  share(span: Span): number;
  /** Our address for a range of its pool, or 0 if it has shared no such range. It throws if we cannot map it yet. */
  addressOf(region: number, offset: number, bytes: number): number;
  /** Raises our busy flag, with a full fence. False if it has failed, and its addresses are void. */
  enter(): boolean;
  leave(): void;
  /** The address of a word that is not 0 while it sleeps, which stays mapped. It is 0 if the peer has ended. */
  readonly asleepFlag: number;
  /** Has it poll, if it sleeps. It follows a full fence. */
  wake(): void;
}

/** Lets the ranks of one host work on each other's memory where it lies. */
export interface Mapping {
  /** Whether the host has more ranks than processors for them. */
  readonly isCrowded: boolean;
  /** The caller keeps the span pinned until it is revoked. One outside the world's pool cannot be exported. */
  export(peers: readonly number[], span: Span): Export;
  /** Takes a peer's handle, and the size that its span must have. It may throw. */
  attach(peer: number, handle: ArrayLike<number>, bytes: number): Attachment;

  /** Ours, which starts as zeros. */
  readonly collectiveMemory: SharedFrames;
  /** Connects to the peer, and gives it our collective memory. */
  peerOf(rank: number): MappedPeer;
  /** Calls back once each of the peers has gone, or has been seen with its busy flag down. */
  whenIdle(peers: readonly number[], then: () => void): void;
}
