// Runs a communicator's collectives in shared memory, one at a time and in the order of the calls.
//
// A call that finds the queue empty runs at once, and spins for a moment. If it ends then, it has made no request.
// Otherwise it takes a turn in the queue, and the engine polls it. A collective in two levels keeps its turn through all its
// phases, so that every rank of the host takes them in the same order.
import { type RdmaError, toRdmaError } from '../../../base/errors.js';
import { List, type ListNode } from '../../../base/list.js';
import { markUsed } from '../../../base/progress.js';
import type { Engine, Poller } from '../../core/engine.js';
import type { Context } from '../../core/matching.js';
import { placeOf } from '../../core/pending.js';
import { endWait, Request, type Task } from '../../core/request.js';
import { closingError } from '../../failure/finalize.js';
import type { Thresholds } from '../algorithms/thresholds.js';
import { type Call, Kind } from '../call.js';
import { Outcome } from './exchange.js';
import type { Protocol, SharedGroup } from './group.js';
import { Movement } from './movement.js';
import { Reduction, Scan } from './reduction.js';

/** A poll of one flag is about this much cheaper than one of the engine. */
const FLAG_POLLS_PER_POLL = 8;
/** Timers, and the other traffic, get their turn after this many. */
const STEPS_PER_POLL = 4;
/** A rank counts this when it has finished, since ranks that stage nothing differ in their number of steps. */
const LAST_STEP = 2 ** 30 - 1;

const enum Stage {
  /** It waits for a free header. */
  Room,
  Headers,
  Work,
  /** It waits for the others to finish the step. */
  Flags,
}

const enum Progress {
  None,
  Some,
  Done,
}

/** Hears what becomes of a turn that is a whole collective. */
export interface TurnOwner {
  /** This rank has given the collective up. */
  cancel(tag: number, error: RdmaError): void;
  /** Just before its request ends. */
  onTurnEnd(turn: Turn, error: RdmaError | undefined): void;
}

/** One collective's place in the queue. It has a call and a request while a phase is under way. */
export class Turn implements Task, ListNode<Turn> {
  prev: Turn | undefined = undefined;
  next: Turn | undefined = undefined;
  phase = -1;
  call: Call | undefined = undefined;
  request: Request | undefined = undefined;
  error: RdmaError | undefined = undefined;

  /** Without an owner, it is kept until `release`, and a failure goes only to the request of its phase. */
  constructor(
    readonly queue: SharedQueue,
    readonly tag: number,
    readonly hasDeadline: boolean,
    readonly owner: TurnOwner | undefined,
  ) {}

  /** Begins its next phase. */
  run(call: Call): Request {
    const request = Request.compound(this);
    call.input.pin();
    call.output.pin();
    this.phase++;
    this.call = call;
    this.request = request;
    this.queue.schedule();
    return request;
  }

  release(): void {
    this.queue.remove(this);
  }

  abort(error: RdmaError): void {
    if (this.error !== undefined || this.call === undefined) return;
    this.error = error;
    this.queue.stop(this);
  }

  cancel(error: RdmaError): void {
    if (this.owner === undefined) this.abort(error);
    else if (this.error === undefined) this.owner.cancel(this.tag, error);
  }

  describe(purpose?: string): string {
    const place = purpose === undefined ? placeOf(this.queue.context.id, this.tag) : `, ${purpose}`;
    return `a wait for rank ${this.queue.group.awaited.endpoint.rank}${place}`;
  }
}

export class SharedQueue implements Poller {
  private readonly engine: Engine;
  private readonly turns = new List<Turn>();
  private readonly movement: Movement;
  private readonly reduction: Reduction;
  private readonly scan: Scan;
  /** V8 forgets the shape of objects that have all been collected, and discards the code that it has compiled for them. */
  readonly idleTurn: Turn = new Turn(this, 0, false, undefined);
  private isPolled = false;
  /** Set while a function of the user's may be running, which can call anything. */
  private isAdvancing = false;

  // The phase under way.
  /** Its turn, unless it is still within its call. */
  private running: Turn | undefined = undefined;
  private stage: Stage = Stage.Room;
  private step = 0;
  private steps = 0;
  private waitsOnPeers = false;

  constructor(
    readonly group: SharedGroup,
    readonly context: Context,
    thresholds: Thresholds,
  ) {
    this.engine = group.engine;
    this.movement = new Movement(group, thresholds);
    this.reduction = new Reduction(group, thresholds);
    this.scan = new Scan(group, thresholds);
  }

  /** Returns nothing if the collective is over. Otherwise the caller starts the turn with `resume`. */
  tryRun(call: Call, tag: number, hasDeadline: boolean, owner: TurnOwner): Turn | undefined {
    const { engine } = this;
    markUsed(engine);
    if (this.turns.length > 0 || call.operator?.call !== undefined) return this.reserve(tag, hasDeadline, owner);
    // The peers may be waiting for our other calls, which only the engine's poll moves on.
    const polls = engine.calls.length === 0 ? FLAG_POLLS_PER_POLL * engine.pollsPerCall : 1;
    let error: RdmaError | undefined;
    try {
      this.stage = Stage.Room;
      if (this.group.begin(tag) && this.offer(call, 0, hasDeadline, polls) === Progress.Done) return undefined;
    } catch (thrown) {
      error = toRdmaError(thrown);
    }
    this.running = this.reserve(tag, hasDeadline, owner);
    this.running.error = error;
    return this.running;
  }

  resume(turn: Turn, call: Call): Request {
    const request = turn.run(call);
    if (turn.error !== undefined) this.stop(turn);
    return request;
  }

  reserve(tag: number, hasDeadline: boolean, owner: TurnOwner | undefined): Turn {
    const turn = new Turn(this, tag, hasDeadline, owner);
    this.turns.push(turn);
    return turn;
  }

  poll(): boolean {
    const turn = this.turns.peek() as Turn;
    let progress: Progress = Progress.None;
    this.isAdvancing = true;
    try {
      if (this.context.closure !== undefined) throw this.context.closure;
      progress = this.advance(turn, Math.min(FLAG_POLLS_PER_POLL, this.engine.pollsPerCall));
      if (progress === Progress.None) this.noteWait();
    } catch (thrown) {
      turn.error ??= toRdmaError(thrown);
    }
    this.isAdvancing = false;
    if (turn.error !== undefined) this.stop(turn);
    else if (progress === Progress.Done) this.finish(turn);
    return progress !== Progress.None || turn.error !== undefined;
  }

  // These three are for turns.

  /** Has the engine poll it just while its first turn has a phase to run. */
  schedule(): void {
    const hasWork = this.turns.peek()?.call !== undefined;
    if (hasWork === this.isPolled) return;
    this.isPolled = hasWork;
    if (hasWork) this.engine.addPoller(this);
    else this.engine.removePoller(this);
  }

  remove(turn: Turn): void {
    this.turns.remove(turn);
    this.schedule();
    // The next may begin, and this may be a timer's callback.
    if (this.isPolled) this.engine.wake();
  }

  /** Ends a phase that has failed, as soon as no peer can write to its output. */
  stop(turn: Turn): void {
    const { group } = this;
    const isRunning = turn === this.running;
    if (isRunning && this.isAdvancing) return;
    const isPublished = isRunning && group.isPublished;
    const isLent = isPublished && (group.lendsInput || group.lendsOutput);
    const isWritten = isLent && group.lendsOutput;
    // A rank that closes its world sends no error to wait for, and its eager data is as good as sent.
    if (isLent || (isPublished && turn.error !== this.engine.refusal)) group.revoke();
    const { input, output } = turn.call as Call;
    const request = this.endPhase(turn);
    const unpin = (): void => {
      input.unpin();
      output.unpin();
      if (isWritten) request.complete(turn.error);
    };
    if (isLent) group.whenPeersAreOut(unpin);
    else unpin();
    if (!isWritten) request.complete(turn.error);
  }

  private finish(turn: Turn): void {
    const { input, output } = turn.call as Call;
    input.unpin();
    output.unpin();
    this.endPhase(turn).complete(undefined);
  }

  private endPhase(turn: Turn): Request {
    const request = turn.request as Request;
    if (turn === this.running) {
      this.running = undefined;
      this.movement.forget();
      if (this.waitsOnPeers) for (const { endpoint } of this.group.peers) endWait(endpoint);
      this.waitsOnPeers = false;
    }
    turn.call = undefined;
    turn.request = undefined;
    if (turn.owner === undefined) this.schedule();
    else this.remove(turn);
    turn.owner?.onTurnEnd(turn, turn.error);
    return request;
  }

  /**
   * The failure detector and flow control see that we wait for all the peers: the one that we have stopped at may itself be
   * waiting for another, whose messages we hold back. It throws if the wait is in vain.
   */
  private noteWait(): void {
    const { awaited, peers } = this.group;
    if (awaited.endpoint.error !== undefined) throw awaited.endpoint.error;
    if (awaited.endpoint.state === 'closing') throw closingError(awaited.endpoint.rank, false);
    if (this.waitsOnPeers) return;
    this.waitsOnPeers = true;
    for (const { endpoint } of peers) {
      endpoint.waits++;
      this.engine.flowControl.onWait(endpoint);
    }
  }

  private protocolOf({ kind, operator }: Call): Protocol {
    if (operator === undefined) return this.movement;
    return kind === Kind.Scan || kind === Kind.ExclusiveScan ? this.scan : this.reduction;
  }

  private advance(turn: Turn, polls: number): Progress {
    const { group } = this;
    const call = turn.call as Call;
    if (this.running === undefined) {
      this.running = turn;
      this.stage = Stage.Room;
      if (!group.begin(turn.tag)) return Progress.None;
    } else if (this.stage === Stage.Headers) return this.exchange(call, polls);
    else if (this.stage !== Stage.Room) return this.work(call, polls);
    else if (!group.hasRoom()) return Progress.None;
    return this.offer(call, turn.phase, turn.hasDeadline, polls) || Progress.Some;
  }

  private offer(call: Call, phase: number, hasDeadline: boolean, polls: number): Progress {
    if (!this.group.prepareHeader(call, phase)) this.protocolOf(call).offer(call, hasDeadline);
    this.stage = Stage.Headers;
    return this.exchange(call, polls);
  }

  private exchange(call: Call, polls: number): Progress {
    const outcome = this.group.exchangeHeaders(call, polls);
    if (outcome === Outcome.Done) return Progress.Done;
    return outcome === Outcome.Waiting ? Progress.None : this.plan(call, polls);
  }

  private plan(call: Call, polls: number): Progress {
    this.group.readPlaces();
    this.steps = this.protocolOf(call).plan(call);
    this.step = 0;
    this.stage = Stage.Work;
    return this.work(call, polls) || Progress.Some;
  }

  private work(call: Call, polls: number): Progress {
    const { group, steps } = this;
    const protocol = this.protocolOf(call);
    for (let done = 0; ; done++) {
      const isLast = this.step === steps;
      const stalled = done === 0 ? Progress.None : Progress.Some;
      if (this.stage === Stage.Flags && !group.awaitStep(isLast ? LAST_STEP : this.step, polls)) return stalled;
      this.stage = Stage.Work;
      if (isLast) {
        this.movement.forget();
        return Progress.Done;
      }
      if (done === STEPS_PER_POLL || this.running?.error !== undefined) return Progress.Some;
      if (!this.workOnStep(protocol, call)) return stalled;
      if (++this.step === steps) {
        group.signal(LAST_STEP);
        if (group.lendsInput || group.lendsOutput) this.stage = Stage.Flags;
      } else if (protocol.isPipelined) {
        group.signal(this.step);
        this.stage = Stage.Flags;
      }
    }
  }

  /** False if a peer has revoked its arrays. That lasts, so this waits until the peer's error comes. */
  private workOnStep(protocol: Protocol, call: Call): boolean {
    const { group } = this;
    let isValid = group.enter();
    try {
      if (isValid) protocol.work(call, this.step);
    } finally {
      isValid = group.leave() && isValid;
    }
    return isValid;
  }
}
