// One rank's state of a window: its accesses under way, its fences, and its closing.
import { closedError, type RdmaError } from '../../base/errors.js';
import { now } from '../../base/event-loop.js';
import { Fifo } from '../../base/fifo.js';
import { BARRIER } from '../collectives/arguments.js';
import type { CollectiveContext } from '../collectives/context.js';
import type { Group } from '../core/group.js';
import { type Parent, Request, type Task } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import { asAborted } from '../core/sequence.js';
import { Access, type AccessOwner } from './access.js';
import type { Descriptor, Exposure } from './exposure.js';
import type { PacketTarget, RmaHandler } from './packets.js';
import { closedThereError, isAtomic, type Route, type Step } from './routes.js';

/** How long closing waits for our own NIC to finish our atomics on our own array. */
const LOOPBACK_MS = 2000;

/** One rank's array, and the ways to it. */
export interface Target {
  readonly descriptor: Descriptor;
  readonly copies: Route;
  readonly atomics: Route;
  /** Always a CPU's, since a NIC has no such operation. */
  readonly accumulates: Route;
}

/** Waits for the accesses before it, and then for a barrier. */
class Fence implements Task, Parent {
  readonly request: Request = Request.compound(this);
  #barrier: Request | undefined = undefined;
  #tag = 0;
  /** Why it was cancelled. */
  #reason: RdmaError | undefined = undefined;

  /** `remaining` counts the accesses under way that came after the fence before it, and have numbers below `before`. */
  constructor(
    readonly collectives: CollectiveContext,
    readonly pending: Set<Fence>,
    readonly closedPeers: Set<number>,
    readonly number: number,
    readonly before: number,
    public remaining: number,
  ) {
    pending.add(this);
  }

  /** One that was cancelled still takes its turn, so that the ranks go on counting alike, and the others hear of it. */
  enter(): void {
    this.#tag = this.collectives.nextTag;
    this.#barrier = this.collectives.start(BARRIER, true);
    this.#barrier.reportTo(this);
    if (this.#reason !== undefined) this.cancel(this.#reason);
  }

  cancel(error: RdmaError): void {
    this.#reason ??= error;
    this.#complete(this.#reason);
    if (this.#barrier === undefined) return;
    // An error that names a rank says that it has closed the window, which holds for the others too.
    if (this.#reason.rank !== undefined) this.collectives.fail(this.#tag, this.#reason);
    else this.collectives.runtime.canceller.cancel(this.#barrier, asAborted(this.#reason));
  }

  describe(): string {
    return this.#barrier?.task?.describe('for a fence') ?? 'a fence';
  }

  onChildDone({ error }: Request): void {
    this.#barrier = undefined;
    // A third rank can pass this on before the closing rank's own news arrives, and later accesses must agree with it.
    if (error?.code === 'ERR_CLOSED' && error.rank !== undefined) this.closedPeers.add(error.rank);
    this.#complete(error);
  }

  #complete(error: RdmaError | undefined): void {
    if (this.pending.delete(this)) this.request.complete(error);
  }
}

/** It trusts its arguments. */
export class WindowState implements AccessOwner, PacketTarget {
  readonly runtime: Runtime;
  readonly group: Group;
  /** By rank. */
  targets: readonly Target[] = [];
  /** Why it closed. */
  closure: RdmaError | undefined = undefined;
  readonly #accesses = new Set<Access>();
  #accessesStarted = 0;
  /** Accesses under way that no fence has come after. */
  #unfenced = 0;
  /** The fences that have yet to enter their barrier, and those whose calls have yet to end. */
  readonly #draining = new Fifo<Fence>();
  readonly #pendingFences = new Set<Fence>();
  #fencesCalled = 0;
  #fencesEntered = 0;
  readonly #closedPeers = new Set<number>();
  /** The earliest fence that a rank closed without entering. */
  #missed: { fence: number; peer: number } | undefined = undefined;

  /** `collectives` is the window's own communicator, which closes with it. */
  constructor(
    readonly collectives: CollectiveContext,
    readonly exposure: Exposure,
    readonly handler: RmaHandler,
  ) {
    this.runtime = collectives.runtime;
    this.group = collectives.group;
  }

  /** The number by which a rank knows this window. */
  numberAt(rank: number): number {
    return this.group.contextOf(rank);
  }

  isMember(peer: number): boolean {
    return this.group.isMember(peer);
  }

  start(rank: number, step: Step, hasDeadline: boolean): Request {
    const { copies, atomics, accumulates } = this.targets[rank];
    const route = isAtomic(step.kind) ? atomics : step.kind === 'accumulate' ? accumulates : copies;
    const access = new Access(this, this.#accessesStarted++, this.group.worldRankOf(rank), route, step);
    this.#accesses.add(access);
    this.#unfenced++;
    access.request.result = rank;
    access.start(hasDeadline);
    return access.request;
  }

  errorFor(peer: number): RdmaError | undefined {
    if (this.closure !== undefined) return this.closure;
    return this.#closedPeers.has(peer) ? closedThereError(peer) : this.runtime.engine.endpointOf(peer).error;
  }

  ended(access: Access): void {
    this.#accesses.delete(access);
    const fence = this.#draining.length === 0 ? undefined : this.#fenceAfter(access);
    if (fence === undefined) this.#unfenced--;
    else if (--fence.remaining === 0) this.runtime.engine.defer(() => this.#enterFences());
  }

  fence(): Request {
    const number = this.#fencesCalled++;
    const fence = new Fence(
      this.collectives,
      this.#pendingFences,
      this.#closedPeers,
      number,
      this.#accessesStarted,
      this.#unfenced,
    );
    this.#unfenced = 0;
    this.#draining.push(fence);
    this.#failMissedFences();
    this.#enterFences();
    return fence.request;
  }

  closedAt(peer: number, fences: number): void {
    this.#closedPeers.add(peer);
    if (this.#missed === undefined || fences < this.#missed.fence) this.#missed = { fence: fences, peer };
    this.#failMissedFences();
  }

  close(reason: RdmaError = closedError('window')): void {
    if (this.closure !== undefined) return;
    const { group } = this;
    this.closure = reason;
    for (const access of this.#accesses) access.abort(reason);
    for (let rank = 0; rank < group.size; rank++) {
      if (rank !== group.rank)
        this.handler.announceClosed(group.worldRankOf(rank), this.numberAt(rank), this.#fencesEntered);
    }
    for (const fence of this.#pendingFences) fence.cancel(reason);
    this.collectives.close();
    this.#finishLoopback();
    this.exposure.close();
  }

  #fenceAfter({ number }: Access): Fence | undefined {
    const first = this.#draining.peek() as Fence;
    return number < first.before ? first : this.#draining.toArray().find(({ before }) => number < before);
  }

  #enterFences(): void {
    while (this.closure === undefined && this.#draining.peek()?.remaining === 0) {
      this.#fencesEntered++;
      this.#draining.shift()?.enter();
    }
  }

  #failMissedFences(): void {
    const missed = this.#missed;
    if (missed === undefined) return;
    for (const fence of this.#pendingFences)
      if (fence.number >= missed.fence) fence.cancel(closedThereError(missed.peer));
  }

  /** Revoking the key under them would end the connection to ourselves, which other windows use too. */
  #finishLoopback(): void {
    const { engine } = this.runtime;
    const deadline = now() + LOOPBACK_MS;
    for (const access of this.#accesses) {
      while (access.peer === engine.rank && access.isOnNic && !engine.isInside && now() < deadline) engine.poll();
    }
  }
}
