import type { Deadline } from '../../base/deadline.js';
import { closedError, type RdmaError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import type { Communicator } from '../communicator.js';
import type { Engine } from '../engine.js';
import type { Group } from '../group.js';
import type { Done } from '../link.js';
import { Access, type Ledger } from './access.js';
import { Errand } from './awaiting.js';
import type { Card } from './card.js';
import type { Exposure } from './exposure.js';
import { writeLetter } from './letters.js';
import { NicRoute } from './nic-route.js';
import type { Addressee } from './post-office.js';
import { closedThereError, isAtomic, type Route, type Step } from './route.js';
import type { Windows } from './windows.js';

/** How long closing waits for our own NIC to finish our atomics on our own array. */
const LOOPBACK_MS = 2000;

/** One rank's array, and the ways to it. */
export interface Target {
  readonly card: Card;
  readonly copies: Route;
  readonly atomics: Route;
}

/** A fence that waits for the accesses with numbers below `before`. It counts only those after the fence before it. */
interface Drain {
  readonly before: number;
  remaining: number;
  readonly resolve: () => void;
}

/** One rank's part in a window. It trusts its arguments. */
export class Part implements Ledger, Addressee {
  /** By rank. */
  targets: readonly Target[] = [];
  readonly engine: Engine;
  readonly group: Group;
  /** Why it closed. */
  closure: RdmaError | undefined = undefined;
  readonly #accesses = new Set<Access>();
  #numbers = 0;
  readonly #drains = new Fifo<Drain>();
  /** Accesses under way that no fence has come after. */
  #unfenced = 0;
  /** By number. */
  readonly #fences = new Map<number, Errand>();
  #fencesCalled = 0;
  #fencesEntered = 0;
  readonly #closedPeers = new Set<number>();
  /** The earliest fence that a rank closed without entering. */
  #missed: { fence: number; peer: number } | undefined = undefined;

  /** `communicator` is the window's own. */
  constructor(
    readonly windows: Windows,
    readonly parent: Communicator,
    readonly communicator: Communicator,
    readonly exposure: Exposure,
  ) {
    this.engine = communicator.job.engine;
    this.group = communicator.group;
    windows.parts.set(this.numberAt(this.group.rank), this);
  }

  get pending(): number {
    return this.#accesses.size;
  }

  /** The number by which a rank knows this window. */
  numberAt(rank: number): number {
    return this.group.contextOf(rank);
  }

  hasMember(peer: number): boolean {
    return this.group.rankOf(peer) >= 0;
  }

  start(rank: number, step: Step, deadline: Deadline | undefined, settle: Done): void {
    const { copies, atomics } = this.targets[rank];
    const route = isAtomic(step.kind) ? atomics : copies;
    // A NIC that refuses a key ends the connection, so any news that the window has closed must be read first.
    if (route instanceof NicRoute) this.engine.progress();
    const access = new Access(this, this.#numbers++, this.group.worldRankOf(rank), route, step, settle);
    this.#accesses.add(access);
    this.#unfenced++;
    access.start(this.engine, deadline);
  }

  obstacle(peer: number): RdmaError | undefined {
    return this.closure ?? (this.#closedPeers.has(peer) ? closedThereError(peer) : this.engine.failures.get(peer));
  }

  ended(access: Access): void {
    this.#accesses.delete(access);
    const drain = this.#drains.length === 0 ? undefined : this.#drainOf(access);
    if (drain === undefined) this.#unfenced--;
    else drain.remaining--;
    this.#releaseDrains();
  }

  async fence(deadline: Deadline | undefined): Promise<void> {
    const number = this.#fencesCalled++;
    const errand = new Errand(this.engine, deadline);
    this.#fences.set(number, errand);
    this.#failMissedFences();
    const drained = new Promise<void>((resolve) => {
      this.#drains.push({ before: this.#numbers, remaining: this.#unfenced, resolve });
    });
    this.#unfenced = 0;
    this.#releaseDrains();
    // One that is given up still takes its turn, so that the ranks go on counting alike.
    const met = drained.then(() => {
      this.#fencesEntered++;
      return errand.collective((options) => this.communicator.barrier(options));
    });
    try {
      await errand.race(met);
    } finally {
      errand.end();
      this.#fences.delete(number);
    }
  }

  closedAt(peer: number, fences: number): void {
    this.#closedPeers.add(peer);
    if (this.#missed === undefined || fences < this.#missed.fence) this.#missed = { fence: fences, peer };
    this.#failMissedFences();
  }

  close(reason: RdmaError = closedError('window')): void {
    if (this.closure !== undefined) return;
    const { group, windows } = this;
    this.closure = reason;
    windows.parts.delete(this.numberAt(group.rank));
    for (const access of this.#accesses) access.giveUp(reason);
    for (let rank = 0; rank < group.size; rank++) {
      if (rank === group.rank) continue;
      const letter = writeLetter({ type: 'closed', window: this.numberAt(rank), serial: this.#fencesEntered });
      windows.office.send(group.worldRankOf(rank), letter);
    }
    this.#finishLoopback();
    this.exposure.close();
    for (const errand of this.#fences.values()) errand.giveUp(reason);
    this.communicator.close();
  }

  #drainOf({ number }: Access): Drain | undefined {
    const first = this.#drains.peek() as Drain;
    return number < first.before ? first : this.#drains.toArray().find(({ before }) => number < before);
  }

  #releaseDrains(): void {
    while (this.#drains.peek()?.remaining === 0) this.#drains.shift()?.resolve();
  }

  #failMissedFences(): void {
    const missed = this.#missed;
    if (missed === undefined) return;
    for (const [number, errand] of this.#fences)
      if (number >= missed.fence) errand.giveUp(closedThereError(missed.peer));
  }

  /** Revoking the key under them would end the connection to ourselves, which other windows use too. */
  #finishLoopback(): void {
    const route = this.targets[this.group.rank]?.atomics;
    if (!(route instanceof NicRoute)) return;
    const deadline = performance.now() + LOOPBACK_MS;
    while (route.inFlight > 0 && performance.now() < deadline) route.link.settle();
  }
}
