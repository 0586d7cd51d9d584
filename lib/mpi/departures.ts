import { RdmaError } from '../base/errors.js';
import type { Engine } from './engine.js';
import { DEPARTURE_CONTEXT, isSystemContext } from './group.js';
import { ANY } from './matcher.js';
import type { Receive } from './receive.js';
import { listenForNumbers, sendNumber } from './system-messages.js';

/** Tell me when you close. */
const ASK = 0;
/** It comes behind all else that its sender has sent, so a receive that has not matched by then never will. */
const CLOSING = 1;
const TICK_MS = 500;
/** For this many ticks in a row a rank has been waited for, before it is asked. */
const TICKS_TO_ASK = 4;

/**
 * Ends the receives that wait for a rank that is closing, which in turn waits for ours to close. Only a rank that has
 * waited for a while asks to be told, since telling everyone would take a connection to each.
 */
export class Departures {
  readonly #engine: Engine;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  readonly #askers = new Set<number>();
  readonly #asked = new Set<number>();
  readonly #closing = new Set<number>();
  /** For how many ticks each peer has been waited for, with no wait for it ending. */
  #waited = new Map<number, { ticks: number; progress: number }>();
  /** For how many any rank has been. */
  #waitedForAny = 0;
  #announced = false;

  constructor(engine: Engine) {
    this.#engine = engine;
    listenForNumbers(engine, DEPARTURE_CONTEXT, ASK, (_, peer) => {
      if (this.#announced) sendNumber(engine, peer, DEPARTURE_CONTEXT, CLOSING, 0);
      else this.#askers.add(peer);
    });
    listenForNumbers(engine, DEPARTURE_CONTEXT, CLOSING, (_, peer) => {
      this.#closing.add(peer);
      this.#review();
    });
  }

  /** Once this rank has sent its last message. */
  announce(): void {
    this.#announced = true;
    clearInterval(this.#timer);
    for (const peer of this.#askers) sendNumber(this.#engine, peer, DEPARTURE_CONTEXT, CLOSING, 0);
  }

  #tick(): void {
    const { waits } = this.#engine;
    const peers = waits.peers();
    const earlier = this.#waited;
    this.#waited = new Map();
    for (const peer of peers) {
      const [last, progress] = [earlier.get(peer), waits.progress(peer)];
      const ticks = last?.progress === progress ? last.ticks + 1 : 1;
      this.#waited.set(peer, { ticks, progress });
      if (ticks >= TICKS_TO_ASK) this.#ask(peer);
    }
    this.#waitedForAny = waits.isFor(ANY) ? this.#waitedForAny + 1 : 0;
    // A review reads every pending receive, so it is not made at each tick.
    const anyIsDue = this.#waitedForAny > 0 && this.#waitedForAny % TICKS_TO_ASK === 0;
    if (anyIsDue || peers.some((peer) => this.#closing.has(peer))) this.#review();
  }

  #ask(peer: number): void {
    if (this.#asked.has(peer) || peer === this.#engine.rank) return;
    this.#asked.add(peer);
    sendNumber(this.#engine, peer, DEPARTURE_CONTEXT, ASK, 0);
  }

  #review(): void {
    for (const [context, matcher] of this.#engine.matchers) {
      if (isSystemContext(context)) continue;
      const receives = [...matcher.walkReceives()].filter(({ background }) => !background);
      const fromAny = receives.find(({ peer }) => peer === ANY);
      const endOfAny = fromAny && this.#whyNobodySends(fromAny);
      for (const receive of receives) {
        const error =
          receive.peer === ANY ? endOfAny : this.#closing.has(receive.peer) && closingError(receive.peer, receive);
        if (error) this.#engine.cancel(receive, error);
      }
    }
  }

  /** Returns nothing while another rank could still send to a receive from any rank, and asks one such. */
  #whyNobodySends(receive: Receive): RdmaError | undefined {
    const { rank, size, failures } = this.#engine;
    let lastToClose: number | undefined;
    let lastFailure: RdmaError | undefined;
    for (let peer = (rank + 1) % size; peer !== rank; peer = (peer + 1) % size) {
      if (!receive.minds(peer)) continue;
      if (failures.has(peer)) lastFailure = failures.get(peer);
      else if (this.#closing.has(peer)) lastToClose = peer;
      else {
        this.#ask(peer);
        return undefined;
      }
    }
    return lastToClose === undefined ? lastFailure : closingError(lastToClose, receive);
  }
}

function closingError(rank: number, { peer }: Receive): RdmaError {
  const who = peer === ANY ? 'Every other rank that lives' : `Rank ${rank}`;
  return new RdmaError(
    'ERR_CLOSED',
    `${who} has ended its program or closed its world, so the message that this call waits for will never come. ` +
      'Check that each receive has its send, and that all ranks call the same collectives.',
    { rank },
  );
}
