// The short path: a small message to or from a local peer, straight between the caller's array and the peer's ring.
//
// It makes no request and calls no addon for a few bytes, and it applies only while nothing is queued that it could
// overtake. It reports no error. Whatever is unusual makes it do nothing, and the call then takes the general path.
import { markUsed } from '../../base/progress.js';
import type { Span } from '../../memory/span.js';
import { NotTaken } from '../transport/transport.js';
import type { Status } from './calls.js';
import type { Endpoint } from './endpoint.js';
import type { Engine } from './engine.js';
import type { Context } from './matching.js';

/** Other peers' traffic is seen only by the engine's poll, so one receive in this many is left to the general path. */
const RECEIVES_PER_POLL = 128;
/** A poll of one ring is about this much cheaper than one of the engine. */
const RING_POLLS_PER_POLL = 8;
const MAX_BACKOFF = 63;

/** Between this rank and one member of a communicator. */
export class ShortPath {
  private receivesLeft = RECEIVES_PER_POLL;
  /** The receives that are to do without a spin, and how many will after the next spin that finds nothing. */
  private spinsToSkip = 0;
  private backoff = 0;

  /** `context` is ours, `rank` is the peer's in the communicator, and `peerContext` is where the peer receives. */
  constructor(
    private readonly engine: Engine,
    private readonly context: Context,
    private readonly endpoint: Endpoint,
    private readonly rank: number,
    private readonly peerContext: number,
  ) {}

  trySend(tag: number, span: Span): boolean {
    const { outbound, directLimit } = this.endpoint;
    if (outbound === undefined || span.bytes > directLimit || this.context.closure !== undefined) return false;
    markUsed(this.engine);
    if (!outbound.tryPut(this.peerContext, tag, span)) return false;
    this.endpoint.sent = (this.endpoint.sent + 1) | 0;
    return true;
  }

  /**
   * With nothing queued in the context, only the peer's next message can match. If no other call is pending, it is worth
   * a spin of a microsecond or two. But a call that does not block may be followed by the very send that the peer waits
   * for, so each spin that finds nothing makes more of the next such calls do without.
   */
  tryReceive(tag: number, span: Span, blocks: boolean): Status | undefined {
    const { engine, context } = this;
    const { inbound } = this.endpoint;
    if (inbound === undefined || context.posted.length + context.unexpected.length > 0) return undefined;
    if (context.closure !== undefined || engine.isInside) return undefined;
    if (--this.receivesLeft === 0) {
      this.receivesLeft = RECEIVES_PER_POLL;
      return undefined;
    }
    markUsed(engine);
    const spins = engine.calls.length === 0 && (blocks || this.spinsToSkip === 0);
    const bytes = inbound.tryTake(context.id, tag, span, spins ? RING_POLLS_PER_POLL * engine.pollsPerCall : 1);
    if (bytes >= 0) {
      if (spins) this.backoff = 0;
      this.endpoint.received = (this.endpoint.received + 1) | 0;
      return { from: this.rank, tag: inbound.tag, bytes, count: (bytes / span.elementBytes) | 0 };
    }
    if (bytes === NotTaken.Empty && !blocks) this.backOff(spins);
    return undefined;
  }

  private backOff(hasSpun: boolean): void {
    this.spinsToSkip = hasSpun ? this.backoff : Math.max(this.spinsToSkip - 1, 0);
    if (hasSpun) this.backoff = Math.min(2 * this.backoff + 1, MAX_BACKOFF);
  }
}
