// All that matching and collectives know of a transport. Ranks here are those of the world.

import type { Base } from '../base/core-addon.js';
import type { RdmaError } from '../base/errors.js';
import type { Span } from '../memory/span.js';

export const MAX_RANKS = 2 ** 20;
export const MAX_TAG = 2 ** 31 - 1;
export const MAX_MESSAGE = 2 ** 36;
export const MAX_EAGER_LIMIT = 2 ** 16;
/** Of sends and receives that have not settled. */
export const MAX_PENDING = 2 ** 22;

/** For a number that a peer has sent. */
export function isCount(value: unknown, most: number = Number.MAX_SAFE_INTEGER): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= most;
}

/** What travels with a message. */
export interface Envelope {
  /** The destination at the sender, and the source at the receiver. */
  peer: number;
  /** Keeps communicators apart. Like the tag, it is from 0 to 2³¹−1. */
  context: number;
  tag: number;
  bytes: number;
  /** Two safe integers of 0 or more that a link only carries. A collective describes itself in them. */
  signature: number;
  count: number;
}

export function blankEnvelope(): Envelope {
  return { peer: 0, context: 0, tag: 0, bytes: 0, signature: 0, count: 0 };
}

/** Called exactly once, and only when neither this process nor a device will touch the span again. It never throws. */
export type Done = (error?: RdmaError) => void;

/** A message whose bytes are still at its sender. Exactly one method is called, unless the peer fails first. */
export interface Offer extends Envelope {
  /** `into` has the message's size, and is pinned until `done`. */
  pull(into: Span, done: Done): void;
  /** Lets the send succeed without moving the bytes. */
  decline(): void;
}

/** Where a link delivers. Messages from one peer arrive in the order of their sends. These may call the link back. */
export interface Inbox {
  /** The envelope and the bytes are good only during the call. */
  receiveEager(envelope: Envelope, base: Base, offset: number): void;
  receiveOffer(offer: Offer): void;
  /** Called once for a peer, after the link has settled every send to it and every pull from it. */
  failPeer(peer: number, error: RdmaError): void;
  /** The link as a whole has ended, having settled everything. */
  fail(error: RdmaError): void;
  /** Asks for `poll` to be called. */
  wake(): void;
}

/** Carries messages to other ranks. It never keeps Node alive, and its methods never throw. */
export interface Link {
  /** How long polling is worth it before `sleep`. */
  readonly spinMs: number;
  /** How often to poll in a row while an operation waits. Once if left out. */
  readonly pollsPerTick?: number;

  /** Sends at once if the message is small, there is room and nothing waits before it. Otherwise it does nothing. */
  trySend(envelope: Envelope, base: Base, offset: number): boolean;
  /** Takes over the envelope. The span is pinned until `done`, which may be called before this returns. */
  send(envelope: Envelope, span: Span, done: Done): void;

  /** Handles what has arrived, and says whether anything had. */
  poll(): boolean;
  /** Handles what otherwise only the event loop would bring, such as new connections. */
  attend?(): void;
  /** Arranges for the next news to call the inbox's `wake`. One more `poll` always follows. */
  sleep(): void;

  /** Holds a peer's sends back, after at most a few more. Ours to it go on. */
  pause(peer: number): void;
  resume(peer: number): void;

  /** Asks a peer for a sign of life, or otherwise sees to it that its death is noticed. False if nothing was asked. */
  probe(peer: number): boolean;
  /** When the last sign came, by `performance.now()`. */
  lastHeard(peer: number): number;

  /** Ends all traffic with a peer for good, as if it had failed with `error`. */
  disconnect(peer: number, error: RdmaError): void;
  /** Settles all that is pending with `error`. */
  close(error: RdmaError): void;
}

export interface LinkSettings {
  readonly rank: number;
  readonly size: number;
  readonly inbox: Inbox;
  /** The largest message that is sent before its receive is known. The link's own choice if left out. */
  readonly eagerLimit: number | undefined;
  /** How long to try to reach a peer that does not answer. One that is only busy is waited for. */
  readonly timeoutMs: number;
  /** Fetches the `card` of a peer's link through the launcher. */
  cardOf(peer: number): Promise<string>;
}

export interface PublishedLink extends Link {
  /** All that a peer needs in order to reach us, in at most 250 ASCII characters. */
  readonly card: string;
}
