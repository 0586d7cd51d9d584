// The failure detector finds ranks that have died without their transport noticing.
//
// At each tick a rank probes its successor in the ring of ranks, and the peers that it waits for. A transport answers a
// probe even while its rank computes. After a few probes without an answer, the peer is suspected, and the suspicion is
// passed to the ranks 1, 2, 4 and so on ahead, who pass it on in turn. A suspicion proves nothing: each rank probes the
// suspect for itself, and only its own unanswered probes make it fail the peer. A death that a transport reports is
// passed on in the same way. Where a probe takes a connection, a rank opens none to a peer that it does not wait for
// itself, unless that is its successor or some rank is under suspicion.
import { RdmaError } from '../../base/errors.js';
import { now, Timer } from '../../base/event-loop.js';
import { DEFAULT_FAILURE_TIMEOUT_MS } from '../../base/failure-timeout.js';
import { trace } from '../../base/trace.js';
import { Handler } from '../core/active-messages.js';
import type { Endpoint } from '../core/endpoint.js';
import type { Engine } from '../core/engine.js';

const TICK_MS = 500;
/** Counted in probes and not in time, so that our own pauses are not held against a peer. */
const MIN_PROBES_TO_SUSPECT = 3;
/** With a failure timeout of minutes, TCP's keepalives come further apart than that. */
const FAILURE_TO_SUSPICION = 50;
/** Up to this size, a rank that may be waiting for anyone probes everyone. */
const MAX_FULLY_PROBED = 256;
/** A suspicion is passed on once in the failure timeout and this much more. */
const SUSPICION_TICKS = 8;

export class FailureDetector {
  readonly #engine: Engine;
  readonly #probesToFail: number;
  readonly #probesToSuspect: number;
  readonly #timer = new Timer(() => this.#tick(), 'background').start(TICK_MS);
  /** The peers that owe an answer, the longest silent first. */
  readonly #probed = new Set<Endpoint>();
  /** The tick at which each rank was last suspected. */
  readonly #suspects = new Map<number, number>();
  #ticks = 0;
  #endedWaits = -1;

  /** A peer fails after `timeoutMs` of silence. */
  constructor(engine: Engine, timeoutMs: number = DEFAULT_FAILURE_TIMEOUT_MS) {
    this.#engine = engine;
    this.#probesToFail = Math.ceil(timeoutMs / TICK_MS);
    this.#probesToSuspect = Math.max(MIN_PROBES_TO_SUSPECT, Math.ceil(this.#probesToFail / FAILURE_TO_SUSPICION));
    engine.onPeerEnd.add(({ rank, state }) => {
      if (state === 'failed') engine.defer(() => this.#suspect(rank));
    });
    engine.onEnd.add(() => this.stop());
    engine.activeMessages.register(Handler.Suspicion, 0, ({ first: suspect }) =>
      suspect < engine.size ? this.#suspect(suspect) : `news of rank ${suspect}, in a job of ${engine.size}`,
    );
  }

  stop(): void {
    this.#timer.stop();
  }

  #suspect(rank: number): void {
    const engine = this.#engine;
    if (rank === engine.rank || this.#suspects.has(rank)) return;
    this.#suspects.set(rank, this.#ticks);
    const suspect = engine.endpointOf(rank);
    if (!this.#probed.has(suspect)) this.#probe(suspect, true);
    const recipients = new Set([this.#successor()]);
    for (let distance = 2; distance < engine.size; distance *= 2)
      recipients.add((engine.rank + distance) % engine.size);
    for (const recipient of recipients) {
      if (recipient !== rank && recipient !== engine.rank) engine.sendActive(recipient, Handler.Suspicion, rank);
    }
  }

  /** The next rank that is in no doubt. */
  #successor(): number {
    const engine = this.#engine;
    let next = (engine.rank + 1) % engine.size;
    while (next !== engine.rank && (engine.endpointOf(next).error !== undefined || this.#suspects.has(next))) {
      next = (next + 1) % engine.size;
    }
    return next;
  }

  /** The ranks that a call may be waiting for. A stalled rank may be waiting, through others, for any. */
  #awaitedRanks(): Iterable<number> {
    const { endpoints, wildcardWaits, size } = this.#engine;
    const awaited = endpoints.filter(({ waits }) => waits > 0).map(({ rank }) => rank);
    const before = this.#endedWaits;
    this.#endedWaits = endpoints.reduce((sum, { endedWaits }) => sum + endedWaits, wildcardWaits.endedWaits);
    const isStalled = awaited.length > 0 && this.#endedWaits === before;
    return size <= MAX_FULLY_PROBED && (isStalled || wildcardWaits.waits > 0) ? Array(size).keys() : awaited;
  }

  #tick(): void {
    this.#timer.start(TICK_MS);
    this.#ticks++;
    for (const [rank, since] of this.#suspects)
      if (this.#ticks - since > this.#probesToFail + SUSPICION_TICKS) this.#suspects.delete(rank);
    for (const peer of this.#probed) {
      if (peer.error === undefined && (peer.transport?.lastHeard(peer.rank) ?? 0) < peer.probedSince) continue;
      peer.probes = 0;
      this.#probed.delete(peer);
    }
    // The longest silent go first, since a burst of answers can overflow our queue, and the last ones are then lost.
    const peers = new Set(this.#probed);
    const successor = this.#successor();
    for (const rank of [successor, ...this.#suspects.keys(), ...this.#awaitedRanks()]) {
      peers.add(this.#engine.endpointOf(rank));
    }
    for (const peer of peers) this.#probe(peer, peer.rank === successor || peer.waits > 0 || this.#suspects.size > 0);
  }

  #probe(peer: Endpoint, mayConnect: boolean): void {
    const { rank, transport, probes } = peer;
    if (transport === undefined || peer.error !== undefined) return;
    if (probes === 0) peer.probedSince = now();
    if (probes >= this.#probesToFail) {
      trace('rank %d: rank %d has not answered %d probes', this.#engine.rank, rank, probes);
      this.#engine.failPeer(rank, transport.explainSilence?.(rank) ?? silenceError(rank, probes));
    } else if (transport.probe(rank, mayConnect)) {
      this.#probed.add(peer);
      if (peer.probes++ === this.#probesToSuspect) this.#suspect(rank);
    }
  }
}

function silenceError(rank: number, probes: number): RdmaError {
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} has not answered for ${(probes * TICK_MS) / 1000} s: it has died or is stopped, or the ` +
      'network between the two hosts is down. Its own output may say why. PREREG_FAILURE_TIMEOUT sets that time.',
    { rank },
  );
}
