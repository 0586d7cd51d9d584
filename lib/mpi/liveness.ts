import { RdmaError } from '../base/errors.js';
import { trace } from '../base/trace.js';
import type { Engine } from './engine.js';
import { SUSPICION_CONTEXT } from './group.js';
import { ANY } from './matcher.js';
import { listenForNumbers, sendNumber } from './system-messages.js';

const TICK_MS = 500;
/** Counted in probes and not in time, so that our own pauses are not held against a peer. */
const PROBES_TO_SUSPECT = 3;
/** Longer than a stop of 5 s, and short enough that a rank which first hears of it as a suspicion knows within 10 s. */
const PROBES_TO_FAIL = 12;
/** Up to this size, a rank that may be waiting for anyone probes everyone. */
const MAX_FULL_WATCH = 256;
/** A suspicion is passed on once in this time. */
const SUSPICION_TICKS = 20;

interface Watch {
  /** When the first unanswered probe went. */
  since: number;
  probes: number;
}

/**
 * Finds dead ranks. A rank probes those that it waits for, and always the next one; if that falls silent, it tells the
 * others, who then probe it for themselves. A probe is answered even while the peer computes.
 */
export class Liveness {
  readonly #engine: Engine;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  readonly #watches = new Map<number, Watch>();
  /** The tick at which each was last suspected. */
  readonly #suspects = new Map<number, number>();
  #ticks = 0;
  #progress: number | undefined = undefined;

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.onPeerFailure.add((peer, { code }) => {
      if (code !== 'ERR_CLOSED') engine.defer(() => this.#suspect(peer));
    });
    listenForNumbers(engine, SUSPICION_CONTEXT, 0, (suspect, from) => {
      if (suspect < engine.size) this.#suspect(suspect);
      else engine.refuse(from, `news of rank ${suspect}, in a job of ${engine.size}`);
    });
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #suspect(peer: number): void {
    const engine = this.#engine;
    if (peer === engine.rank || this.#suspects.has(peer)) return;
    this.#suspects.set(peer, this.#ticks);
    if (!this.#watches.has(peer)) this.#probe(peer);
    const hearers = new Set([this.#successor()]);
    for (let distance = 2; distance < engine.size; distance *= 2) hearers.add((engine.rank + distance) % engine.size);
    for (const hearer of hearers) {
      if (hearer !== peer && hearer !== engine.rank) sendNumber(engine, hearer, SUSPICION_CONTEXT, 0, peer);
    }
  }

  /** The next rank that is in no doubt. */
  #successor(): number {
    const { rank, size, failures } = this.#engine;
    let next = (rank + 1) % size;
    while (next !== rank && (failures.has(next) || this.#suspects.has(next))) next = (next + 1) % size;
    return next;
  }

  /** Whether no wait has ended since the last call. */
  #isStalled(): boolean {
    const { waits } = this.#engine;
    const before = this.#progress;
    this.#progress = waits.progress();
    return waits.total > 0 && this.#progress === before;
  }

  #tick(): void {
    const { size, waits } = this.#engine;
    this.#ticks++;
    for (const [peer, since] of this.#suspects) if (this.#ticks - since > SUSPICION_TICKS) this.#suspects.delete(peer);

    const everyone = size <= MAX_FULL_WATCH && (this.#isStalled() || waits.isFor(ANY));
    for (const [peer, { since }] of this.#watches) {
      if ((this.#engine.linkTo(peer)?.lastHeard(peer) ?? since) >= since) this.#watches.delete(peer);
    }
    // The longest silent go first, since a burst of answers can overflow our queue, and the last ones are then lost.
    const wanted = new Set([
      ...this.#watches.keys(),
      this.#successor(),
      ...this.#suspects.keys(),
      ...(everyone ? Array(size).keys() : waits.peers()),
    ]);
    for (const peer of wanted) this.#probe(peer);
  }

  #probe(peer: number): void {
    const link = this.#engine.linkTo(peer);
    const watch = this.#watches.get(peer) ?? { since: performance.now(), probes: 0 };
    if (link === undefined || this.#engine.failures.has(peer)) this.#watches.delete(peer);
    else if (watch.probes >= PROBES_TO_FAIL) {
      trace('rank %d: rank %d has not answered %d probes', this.#engine.rank, peer, watch.probes);
      link.disconnect(peer, silenceError(peer));
    } else if (link.probe(peer)) {
      this.#watches.set(peer, watch);
      if (watch.probes++ === PROBES_TO_SUSPECT) this.#suspect(peer);
    }
  }
}

function silenceError(rank: number): RdmaError {
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} has not answered for ${(PROBES_TO_FAIL * TICK_MS) / 1000} s: it has died or is stopped, or the ` +
      'network between the two hosts is down. Its own output may say why.',
    { rank },
  );
}
