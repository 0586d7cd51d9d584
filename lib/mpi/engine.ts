import type { Base } from '../base/core-addon.js';
import { MAX_TIMEOUT_MS } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { Fifo } from '../base/fifo.js';
import { Source, wake } from '../base/progress.js';
import { trace } from '../base/trace.js';
import type { Span } from '../memory/span.js';
import { EarlyMessage } from './early-message.js';
import { protocolError } from './errors.js';
import { isSystemContext } from './group.js';
import type { Done, Envelope, Inbox, Link, Offer } from './link.js';
import { ANY, Matcher } from './matcher.js';
import { deliver, type Receive, roomFor } from './receive.js';
import { SparseSet } from './sparse-set.js';
import { Throttle, tooManyEarly } from './throttle.js';
import { Waits } from './waits.js';

const IDLE_SPIN_MS = 0.1;
const POLLS_PER_PROGRESS = 64;

/** One rank's traffic: it hands sends to the links, and matches what they deliver with receives. */
export class Engine extends Source implements Inbox {
  readonly rank: number;
  readonly size: number;
  /** Why each failed peer did. */
  readonly failures = new Map<number, RdmaError>();
  /** They run inside a link's poll, so they pass any further work to `defer`. */
  readonly onPeerFailure = new Set<(peer: number, error: RdmaError) => void>();
  /** By context. */
  readonly matchers = new Map<number, Matcher<Receive, EarlyMessage>>();
  readonly waits: Waits;
  /** Set once no operation may begin. */
  refusal: RdmaError | undefined;

  #links: readonly Link[] = [];
  #route: (peer: number) => Link | undefined = () => undefined;
  /** For each context, which tags nobody will receive. */
  readonly #unwanted = new Map<number, (tag: number) => boolean>();
  /** A long job may close millions. */
  readonly #closedContexts = new SparseSet();
  readonly #throttle: Throttle;
  readonly #deferred = new Fifo<() => void>();
  readonly #keepAlive = setInterval(() => {}, MAX_TIMEOUT_MS).unref();
  #pollsWhileWaiting = 1;
  #spinWhileWaiting = 0;
  #polling = false;
  #ended = false;

  constructor(rank: number, size: number) {
    super();
    this.rank = rank;
    this.size = size;
    this.waits = new Waits(size);
    this.#throttle = new Throttle(this.waits, (peer) => this.linkTo(peer));
  }

  attach(links: readonly Link[], route: (peer: number) => Link | undefined): void {
    this.#links = links;
    this.#route = route;
    this.#spinWhileWaiting = Math.max(0, ...links.map(({ spinMs }) => spinMs));
    this.#pollsWhileWaiting = links.length === 1 ? (links[0].pollsPerTick ?? 1) : 1;
    this.wake();
  }

  /** There is none to ourselves. */
  linkTo(peer: number): Link | undefined {
    return peer === this.rank ? undefined : this.#route(peer);
  }

  /** What early messages take. */
  get heldBytes(): number {
    return this.#throttle.heldBytes;
  }

  get heldMessages(): number {
    return this.#throttle.heldMessages;
  }

  /** See the link's. */
  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    if (this.refusal !== undefined || this.linkTo(envelope.peer)?.trySend(envelope, base, offset) !== true)
      return false;
    wake(this);
    return true;
  }

  /**
   * Takes over the envelope. The caller keeps the span pinned until `done`, which may come before this returns. The
   * function that it may return says that nobody waits for the send any more, though it goes on.
   */
  send(envelope: Envelope, span: Span, done: Done): (() => void) | undefined {
    const { peer } = envelope;
    const refusal = this.#refusalOf(envelope.context) ?? this.failures.get(peer);
    const link = this.linkTo(peer);
    if (refusal !== undefined) done(refusal);
    else if (link === undefined) done(this.#arrive(envelope, span.base, span.offset));
    else {
      const disown = this.track(envelope, true);
      link.send(envelope, span, (error) => {
        disown();
        done(error);
      });
      return disown;
    }
    return undefined;
  }

  /** The receive may end before this returns. */
  receive(receive: Receive): void {
    const refusal = this.#refusalOf(receive.context);
    if (refusal !== undefined) {
      receive.fail(refusal);
      return;
    }
    const matcher = this.#matcherOf(receive.context);
    const message = matcher.findMessage(receive.peer, receive.tag);
    if (message === undefined) this.#post(matcher, receive);
    else if (receive.peeks) receive.complete(message);
    else {
      this.#forget(matcher, message);
      if (message.offer === undefined) deliver(receive, message, message.payload, 0);
      else this.#pull(receive, message.offer);
    }
  }

  /** Fails a receive that has not matched yet, and says whether it was such. */
  cancel(receive: Receive, error: RdmaError): boolean {
    if (this.matchers.get(receive.context)?.withdraw(receive) !== true) return false;
    if (!receive.background) this.#endWait(receive.peer);
    receive.fail(error);
    return true;
  }

  /** Drops the messages with this tag, or with ANY, that are here. Their sends succeed. */
  drop(context: number, tag: number): void {
    const matcher = this.matchers.get(context);
    if (matcher === undefined) return;
    for (const message of matcher.messages(ANY, tag)) {
      this.#forget(matcher, message);
      message.offer?.decline();
    }
  }

  /** The same for messages that are still to come, until the context closes. */
  dropLater(context: number, isUnwanted: (tag: number) => boolean): void {
    this.#unwanted.set(context, isUnwanted);
  }

  /** Fails a context's receives that have not matched, and drops its messages for good. */
  closeContext(context: number, error: RdmaError): void {
    for (const receive of this.#matcherOf(context).receives()) this.cancel(receive, error);
    this.drop(context, ANY);
    this.matchers.delete(context);
    this.#unwanted.delete(context);
    this.#closedContexts.add(context);
  }

  /** Counts a wait for a transfer, until the returned function is called. */
  track(envelope: Envelope, outgoing: boolean): () => void {
    const transit = { envelope, outgoing, prev: undefined, next: undefined };
    this.waits.transits.push(transit);
    this.#beginWait(envelope.peer);
    return () => {
      if (this.waits.transits.remove(transit)) this.#endWait(envelope.peer);
    };
  }

  /** Runs a task, which must not throw, at the end of the next poll, where it may use the engine freely. */
  defer(task: () => void): void {
    if (this.#ended) queueMicrotask(task);
    else this.#deferred.push(task);
    wake(this);
  }

  /** Ends the link to a peer that has sent something wrong, once the poll is over. Returns the error that says so. */
  refuse(peer: number, fault: string): RdmaError {
    const error = protocolError(peer, fault);
    this.defer(() => this.linkTo(peer)?.disconnect(peer, error));
    return error;
  }

  /** Refuses new operations and gives up on receiving. Sends and matched transfers go on. */
  stopReceiving(error: RdmaError): void {
    this.refusal ??= error;
    for (const [context, matcher] of this.matchers) {
      if (this.#refusalOf(context) === undefined) continue;
      for (const receive of matcher.receives()) this.cancel(receive, error);
      this.drop(context, ANY);
    }
  }

  receiveEager(envelope: Envelope, base: Base, offset: number): void {
    const error = this.#arrive(envelope, base, offset);
    if (error !== undefined) this.linkTo(envelope.peer)?.disconnect(envelope.peer, error);
  }

  receiveOffer(offer: Offer): void {
    const receive = this.#takeReceive(offer);
    if (receive !== undefined) this.#pull(receive, offer);
    else if (this.#isDropped(offer)) offer.decline();
    else if (this.#throttle.hasRoomFor(0)) this.#keep(new EarlyMessage(offer, 0, offer));
    else this.linkTo(offer.peer)?.disconnect(offer.peer, tooManyEarly(offer.peer));
  }

  failPeer(peer: number, error: RdmaError): void {
    if (this.failures.has(peer)) return;
    this.failures.set(peer, error);
    trace('rank %d: lost rank %d: %s', this.rank, peer, error.message);
    for (const matcher of this.matchers.values()) {
      // What it sent whole can still be received.
      for (const message of matcher.messages(peer, ANY))
        if (message.offer !== undefined) this.#forget(matcher, message);
      for (const receive of matcher.receives()) {
        const mourns = receive.peer === ANY && error.code !== 'ERR_CLOSED' && receive.minds(peer);
        if (mourns) matcher.mourned.add(peer);
        if (mourns || receive.peer === peer) this.cancel(receive, error);
      }
    }
    for (const listener of this.onPeerFailure) listener(peer, error);
  }

  /** Ends everything. When it returns, no link touches memory any more. */
  fail(error: RdmaError): void {
    if (this.#ended) return;
    this.#ended = true;
    this.stopReceiving(error);
    for (const link of this.#links) link.close(error);
    clearInterval(this.#keepAlive);
    for (const task of this.#deferred.drain()) queueMicrotask(task);
  }

  wake(): void {
    wake(this);
  }

  /** Peers may call at any time, so it always goes to sleep on its links. */
  get busy(): boolean {
    return !this.#ended;
  }

  poll(): boolean {
    if (this.#polling || this.#ended) return false;
    this.#polling = true;
    let news = this.#deferred.length > 0;
    for (const link of this.#links) news = link.poll() || news;
    for (let tasks = this.#deferred.length; tasks > 0; tasks--) this.#deferred.shift()?.();
    this.#polling = false;
    // With nothing waiting, the caller's own code is next in line.
    const waiting = this.waits.total > 0;
    this.pollsPerTick = waiting ? this.#pollsWhileWaiting : 1;
    this.maxSpinMs = waiting ? this.#spinWhileWaiting : IDLE_SPIN_MS;
    return news;
  }

  /** Does a bounded share of the work that there is, without the event loop. */
  progress(): void {
    if (this.#polling || this.#ended) return;
    for (const link of this.#links) link.attend?.();
    for (let polls = 0; polls < POLLS_PER_PROGRESS && this.poll(); polls++);
    wake(this);
  }

  sleep(): void {
    for (const link of this.#links) link.sleep();
    if (this.waits.total > 0) this.#keepAlive.ref();
    else this.#keepAlive.unref();
  }

  #matcherOf(context: number): Matcher<Receive, EarlyMessage> {
    let matcher = this.matchers.get(context);
    if (matcher === undefined) {
      matcher = new Matcher();
      this.matchers.set(context, matcher);
    }
    return matcher;
  }

  #post(matcher: Matcher<Receive, EarlyMessage>, receive: Receive): void {
    const failure = this.failures.size === 0 ? undefined : this.#failureFor(matcher, receive);
    if (failure !== undefined) {
      receive.fail(failure);
      return;
    }
    matcher.post(receive);
    if (!receive.background) this.#beginWait(receive.peer);
  }

  /** Each death rejects the receives from any rank that are pending, or else the next one that has to wait. */
  #failureFor({ mourned }: Matcher<Receive, EarlyMessage>, receive: Receive): RdmaError | undefined {
    if (receive.peer !== ANY) return this.failures.get(receive.peer);
    for (const [peer, error] of this.failures) {
      if (mourned.has(peer) || error.code === 'ERR_CLOSED' || !receive.minds(peer)) continue;
      mourned.add(peer);
      return error;
    }
    return undefined;
  }

  #refusalOf(context: number): RdmaError | undefined {
    return this.refusal === undefined || (isSystemContext(context) && !this.#ended) ? undefined : this.refusal;
  }

  /** Returns an error if the message had to be kept, and could not be. */
  #arrive(envelope: Envelope, base: Base, offset: number): RdmaError | undefined {
    const receive = this.#takeReceive(envelope);
    if (receive !== undefined) deliver(receive, envelope, base, offset);
    else if (!this.#isDropped(envelope)) {
      if (!this.#throttle.hasRoomFor(envelope.bytes)) return tooManyEarly(envelope.peer);
      const message = EarlyMessage.copyOf(envelope, base, offset);
      if (message instanceof RdmaError) return message;
      this.#keep(message);
    }
    return undefined;
  }

  /** Answers the probes that come before it. */
  #takeReceive(envelope: Envelope): Receive | undefined {
    const matcher = this.matchers.get(envelope.context);
    for (;;) {
      const receive = matcher?.takeReceive(envelope.peer, envelope.tag);
      if (receive?.background === false) this.#endWait(receive.peer);
      if (receive?.peeks !== true) return receive;
      receive.complete(envelope);
    }
  }

  #isDropped({ context, tag }: Envelope): boolean {
    if (this.#closedContexts.has(context)) return true;
    return this.#refusalOf(context) !== undefined || this.#unwanted.get(context)?.(tag) === true;
  }

  #keep(message: EarlyMessage): void {
    this.#matcherOf(message.context).keep(message);
    this.#throttle.hold(message.peer, message.heldBytes);
  }

  #forget(matcher: Matcher<Receive, EarlyMessage>, message: EarlyMessage): void {
    matcher.remove(message);
    this.#throttle.release(message.heldBytes);
  }

  #pull(receive: Receive, offer: Offer): void {
    const span = roomFor(receive, offer);
    if (span === undefined) {
      offer.decline();
      this.wake();
      return;
    }
    const endTransit = this.track(offer, false);
    offer.pull(span.slice(0, offer.bytes), (error) => {
      endTransit();
      if (receive.peer === ANY && error?.code === 'ERR_RANK_FAILED')
        this.matchers.get(offer.context)?.mourned.add(offer.peer);
      if (error === undefined) receive.complete(offer);
      else receive.fail(error);
    });
  }

  #beginWait(peer: number): void {
    this.waits.begin(peer);
    this.#throttle.onWait(peer);
    wake(this);
  }

  #endWait(peer: number): void {
    this.waits.end(peer);
    wake(this);
  }
}
