// How a world closes, whoever dies meanwhile.
//
// A rank that closes stops receiving, but its peers may still fetch what it has sent, so it stays until all are closing.
// The finalize barrier finds that out. It is a barrier by dissemination whose messages also say whether any rank has seen
// a failure. If none has, every rank is here. Otherwise all survivors know so, and take a second way: the first rank that
// lives waits until each of the others has arrived or has gone, and then releases them.
//
// Meanwhile a peer may be waiting for a message that the closing rank will never send, and each would wait for the other.
// Telling everyone would take a connection to each, so a rank that has waited for a while asks to be told. The answer
// comes behind all else that its sender has sent, so a receive that has not matched by then never will, and is failed.
import { RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { Handler } from '../core/active-messages.js';
import type { Endpoint } from '../core/endpoint.js';
import type { Engine } from '../core/engine.js';
import { ANY } from '../core/envelope.js';
import type { Group } from '../core/group.js';
import { Kind, Request } from '../core/request.js';
import type { Steps } from '../core/sequence.js';

const TICK_MS = 500;
/** A rank is asked once it has been waited for during this many ticks in a row. */
const TICKS_TO_ASK = 4;

/** Fails the receives that wait for a rank which is closing. */
export class ClosingPeers {
  readonly #engine: Engine;
  readonly #timer = new Timer(() => this.#tick(), 'background').start(TICK_MS);
  readonly #askers = new Set<number>();
  readonly #asked = new Set<number>();
  /** The ticks for which each peer has been waited for, with no wait for it ending. */
  #waited = new Map<Endpoint, { ticks: number; endedWaits: number }>();
  /** The ticks for which a wildcard receive has been pending. */
  #wildcardTicks = 0;
  #announced = false;
  readonly #onTold: (peer: number) => void;

  /** `onTold` hears of each peer that we have told of our own closing. */
  constructor(engine: Engine, onTold: (peer: number) => void) {
    this.#engine = engine;
    this.#onTold = onTold;
    engine.onEnd.add(() => this.#timer.stop());
    engine.activeMessages.register(Handler.AskIfClosing, 0, ({ peer }) => {
      if (this.#announced) this.#tell(peer);
      else this.#askers.add(peer);
    });
    engine.activeMessages.register(Handler.Closing, 0, ({ peer }) => {
      const endpoint = engine.endpointOf(peer);
      if (endpoint.error === undefined) endpoint.state = 'closing';
      this.#failUnmatchableReceives();
    });
  }

  /** Once this rank has sent its last message. */
  announce(): void {
    this.#announced = true;
    this.#timer.stop();
    for (const peer of this.#askers) this.#tell(peer);
  }

  #tell(peer: number): void {
    this.#engine.sendActive(peer, Handler.Closing);
    if (this.#engine.endpointOf(peer).error === undefined) this.#onTold(peer);
  }

  #tick(): void {
    const { endpoints, wildcardWaits } = this.#engine;
    this.#timer.start(TICK_MS);
    const awaited = endpoints.filter(({ waits }) => waits > 0);
    const earlier = this.#waited;
    this.#waited = new Map();
    for (const peer of awaited) {
      const last = earlier.get(peer);
      const ticks = last?.endedWaits === peer.endedWaits ? last.ticks + 1 : 1;
      this.#waited.set(peer, { ticks, endedWaits: peer.endedWaits });
      if (ticks >= TICKS_TO_ASK) this.#ask(peer.rank);
    }
    this.#wildcardTicks = wildcardWaits.waits > 0 ? this.#wildcardTicks + 1 : 0;
    // This reads every pending receive, so it is not done at each tick.
    const wildcardsAreDue = this.#wildcardTicks > 0 && this.#wildcardTicks % TICKS_TO_ASK === 0;
    if (wildcardsAreDue || awaited.some(({ state }) => state === 'closing')) this.#failUnmatchableReceives();
  }

  #ask(peer: number): void {
    if (this.#asked.has(peer) || peer === this.#engine.rank) return;
    this.#asked.add(peer);
    this.#engine.sendActive(peer, Handler.AskIfClosing);
  }

  #failUnmatchableReceives(): void {
    const engine = this.#engine;
    for (const { posted, group } of engine.contexts.values()) {
      const receives = posted.toArray();
      const endOfAny = receives.some(({ peer }) => peer === ANY) ? this.#whyNobodySends(group as Group) : undefined;
      for (const receive of receives) {
        const { peer } = receive;
        const error =
          peer === ANY ? endOfAny : engine.endpointOf(peer).state === 'closing' && closingError(peer, false);
        if (error) engine.withdraw(receive, error);
      }
    }
  }

  /** Returns nothing while another member could still send, and asks one such. */
  #whyNobodySends(group: Group): RdmaError | undefined {
    let lastToClose: number | undefined;
    let lastFailure: RdmaError | undefined;
    for (let distance = 1; distance < group.size; distance++) {
      const { rank, state, error } = this.#engine.endpointOf(group.worldRankOf((group.rank + distance) % group.size));
      if (error !== undefined) lastFailure = error;
      else if (state === 'closing') lastToClose = rank;
      else {
        this.#ask(rank);
        return undefined;
      }
    }
    return lastToClose === undefined ? lastFailure : closingError(lastToClose, true);
  }
}

export function closingError(rank: number, forWildcard: boolean): RdmaError {
  const who = forWildcard ? 'Every other rank that lives' : `Rank ${rank}`;
  return new RdmaError(
    'ERR_CLOSED',
    `${who} has ended its program or closed its world, so the message that this call waits for will never come. ` +
      'Check that each receive has its send, and that all ranks call the same collectives.',
    { rank },
  );
}

/** The phases below these are the rounds of the dissemination. */
const ARRIVED = 30;
const RELEASED = 31;
const PHASES = 32;

const WHOLE = 0;
const BROKEN = 1;

export class FinalizeBarrier {
  readonly #engine: Engine;
  /** What has come, and the handles of the waits for what has not, by peer and phase. */
  readonly #received = new Map<number, number>();
  readonly #waits = new Map<number, number>();

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.activeMessages.register(Handler.FinalizeBarrier, 0, ({ peer, first: phase, second }) => {
      if (phase >= PHASES) return 'a message of a phase that closing does not have';
      const key = peer * PHASES + phase;
      const endpoint = engine.endpointOf(peer);
      const wait = endpoint.find(this.#waits.get(key) ?? -1);
      this.#received.set(key, second);
      this.#waits.delete(key);
      return wait?.kind === Kind.Wait ? endpoint.finish(wait, undefined) : undefined;
    });
  }

  /** Ends once every rank that lives is closing, and says whether that is known to be all of them. */
  *run(): Steps<boolean> {
    const engine = this.#engine;
    const { rank, size } = engine;
    // A cut link is known only at its ends, and the ranks must all take the same way out.
    let state = engine.ended.length === 0 ? WHOLE : BROKEN;
    for (let distance = 1, round = 0; distance < size; distance *= 2, round++) {
      engine.sendActive((rank + distance) % size, Handler.FinalizeBarrier, round, state);
      if ((yield* this.#receive((rank - distance + size) % size, round)) !== WHOLE) state = BROKEN;
    }
    if (state !== WHOLE) yield* this.#gatherSurvivors();
    return state === WHOLE;
  }

  *#gatherSurvivors(): Steps<void> {
    const engine = this.#engine;
    const { rank, size } = engine;
    for (let leader = 0; leader < rank; leader++) {
      engine.sendActive(leader, Handler.FinalizeBarrier, ARRIVED);
      if ((yield* this.#receive(leader, RELEASED)) !== undefined) return;
    }
    const followers = Array.from({ length: size - rank - 1 }, (_, index) => rank + 1 + index);
    // All at once, so that the failure detector probes all of them.
    const waits = followers.map((peer) => this.#waitFor(peer, ARRIVED));
    for (const [index, peer] of followers.entries()) yield* this.#receive(peer, ARRIVED, waits[index]);
    for (const peer of followers) engine.sendActive(peer, Handler.FinalizeBarrier, RELEASED);
  }

  #waitFor(peer: number, phase: number): Request {
    const key = peer * PHASES + phase;
    const wait = Request.create(Kind.Wait, peer, 0, 0);
    if (this.#received.has(key)) wait.complete(undefined);
    else if (this.#engine.track(wait)) this.#waits.set(key, wait.handle);
    return wait;
  }

  /** Gives nothing if the peer has gone without sending it. */
  *#receive(peer: number, phase: number, wait: Request = this.#waitFor(peer, phase)): Steps<number | undefined> {
    try {
      yield wait;
    } catch {
      // The message may have come just before the peer's end.
    }
    return this.#received.get(peer * PHASES + phase);
  }
}
