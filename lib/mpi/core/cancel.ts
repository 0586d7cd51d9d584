// What becomes of a request whose deadline has come, or whose call has failed. It ends only once nothing can touch the
// caller's buffer any more.
//
//   Request                                    What is done
//   A receive or probe that has not matched    It is withdrawn, and consumes nothing.
//   A revocable send                           It is detached: a copy goes on in its place, and may still be received.
//   Any other send, receive or RMA operation   It is left to end. If the wait is bounded, a grace period begins.
//   A wait                                     Nothing. It holds no buffer, so its parent can go on without it.
//   A compound request                         Its task cancels its children by this same table.
//
// Only ending the link can stop a transfer, and the fault may be our own: this rank may have computed past its deadline.
// So in the grace period we poll, and ping the peer. The link ends only if the peer then gives no sign for a whole period,
// which is counted in ticks, so that a pause of ours counts as one. A transfer that ends in time succeeds.
import { hasCode, RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { formatSize, GiB, KiB } from '../../base/size.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import { Handler } from './active-messages.js';
import type { Endpoint } from './endpoint.js';
import type { Engine } from './engine.js';
import { Kind, Request, State } from './request.js';

export const GRACE_MS = 1000;
const GRACE_TICKS = 10;
const MAX_DETACHED_BYTES = 4 * GiB;
/** Each detached send counts as at least this, which bounds their number too. */
const MIN_COUNTED_BYTES = 16 * KiB;

export class Canceller {
  /** What the detached sends that have yet to be received count as. */
  detachedBytes = 0;
  readonly #engine: Engine;
  /** Some may have ended, and serve other calls by now. */
  readonly #overdue = new Set<Request>();
  /** The peers of the overdue requests, as of the last tick. */
  #inGrace = new Set<Endpoint>();
  readonly #timer = new Timer(() => this.#tick(), 'background');

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.activeMessages.register(Handler.Ping, 0, ({ peer }) => engine.sendActive(peer, Handler.Pong));
    engine.activeMessages.register(Handler.Pong, 0, ({ peer }) => engine.endpointOf(peer).noteProgress());
  }

  /** A timeout bounds the wait for a transfer that cannot be stopped. A signal lets it take its time. */
  cancel(request: Request, error: RdmaError, bounded: boolean = error.code === 'ERR_TIMEOUT'): void {
    if (request.isDone || request.kind === Kind.Wait) return;
    if (request.task !== undefined) request.task.cancel(error);
    else if (request.state === State.Matching) this.#engine.withdraw(request, error);
    else if (request.kind === Kind.Send && request.revocable && this.#detach(request)) request.complete(error);
    else if (bounded) this.#beginGrace(request, error);
  }

  get hasRoomToDetach(): boolean {
    return this.detachedBytes < MAX_DETACHED_BYTES;
  }

  /** Before a send that may have to be detached. */
  requireRoomToDetach(): void {
    if (this.hasRoomToDetach) return;
    throw new RdmaError(
      'ERR_TOO_LARGE',
      `Sends that were given up, and not yet received, take ${formatSize(MAX_DETACHED_BYTES)}, which is the limit. ` +
        'Such a send still goes to its receiver: receive it there, and do not send it again.',
    );
  }

  /** False if there is no memory for the copy. */
  #detach(send: Request): boolean {
    const copy = copyOf(send.span);
    if (copy === undefined) return false;
    const successor = Request.send(send.peer, send.context, send.tag, copy, send.signature, send.count);
    const counted = Math.max(send.bytes, MIN_COUNTED_BYTES);
    // A peer may be reading the old buffer at this moment. It will discard what it reads.
    const old = send.state === State.InFlight ? send.span : EMPTY_SPAN;
    old.pin();
    this.detachedBytes += counted;
    successor.parent = {
      onChildDone: () => {
        old.unpin();
        this.detachedBytes -= counted;
      },
    };
    this.#engine.endpointOf(send.peer).replace(send, successor);
    return true;
  }

  #beginGrace(request: Request, error: RdmaError): void {
    request.overdue ??= error;
    this.#overdue.add(request);
    if (!this.#timer.isRunning) this.#timer.start(GRACE_MS / GRACE_TICKS);
  }

  #tick(): void {
    const engine = this.#engine;
    engine.pollWhileNews();
    const causes = new Map<Endpoint, RdmaError>();
    for (const request of this.#overdue) {
      if (request.isDone || request.overdue === undefined) this.#overdue.delete(request);
      else causes.set(engine.endpointOf(request.peer), request.overdue);
    }
    for (const [peer, cause] of causes) {
      if (!this.#inGrace.has(peer)) peer.noteProgress();
      if (peer.stalledTicks === 0 && peer.rank !== engine.rank) engine.sendActive(peer.rank, Handler.Ping);
      if (++peer.stalledTicks === GRACE_TICKS) engine.failPeer(peer.rank, cutOffError(peer.rank, cause));
    }
    this.#inGrace = new Set(causes.keys());
    if (causes.size > 0) this.#timer.start(GRACE_MS / GRACE_TICKS);
  }
}

/** A buffer that is detached has nothing to copy, and its send fails by itself. */
function copyOf(span: Span): Span | undefined {
  try {
    return span.clone();
  } catch (thrown) {
    return hasCode(thrown, 'ERR_DETACHED') ? span : undefined;
  }
}

/** For all else that involves a peer whose link we have ended in order to stop one transfer. */
function cutOffError(rank: number, cause: RdmaError): RdmaError {
  const message = `The link to rank ${rank} was closed, to stop a transfer that was given up midway.`;
  return new RdmaError('ERR_RANK_FAILED', message, { rank, cause });
}
