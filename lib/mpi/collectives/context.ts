// The collective context: all that one communicator's collectives share, and how communicators are made and closed.
import { closedError, RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { GRACE_MS } from '../core/cancel.js';
import type { Endpoint } from '../core/endpoint.js';
import { FIRST_FREE_CONTEXT, isCount, MAX_TAG } from '../core/envelope.js';
import { Group } from '../core/group.js';
import type { Context } from '../core/matching.js';
import { Request } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import type { Steps } from '../core/sequence.js';
import type { Shortage } from '../core/shortages.js';
import { type CollectiveError, CollectiveErrors, ErrorDispatcher } from '../failure/collective-errors.js';
import { scheduleOf, shapeOf, type Topology } from './algorithms/choice.js';
import { THRESHOLDS, type Thresholds } from './algorithms/thresholds.js';
import { Hosts } from './algorithms/two-level.js';
import { allgatherCall } from './arguments.js';
import { type Call, Kind } from './call.js';
import { type Owner, type Plan, planOf, ScheduleRequest, uncheckedPlanOf, withOwnRank } from './executor.js';
import { poolAllocator, Scratch } from './scratch.js';
import { AREAS, Areas, NO_AREA } from './shared/areas.js';
import { SharedGroup } from './shared/group.js';
import { SharedQueue, type Turn, type TurnOwner } from './shared/queue.js';

const KEPT_PLANS = 16;

export const NO_COLOR = -1;
/** What each rank tells the others in a split: its color, its key, its new context and its area. */
const SPLIT_FIELDS = 4;

/** A member of a new communicator: where it receives, and which area its collectives in shared memory have. */
export interface Seat {
  readonly worldRank: number;
  readonly context: number;
  readonly area: number;
}

/** A collective under way. */
type Running = ScheduleRequest | Turn;

/** What a communicator hands on to those that are made from it. */
interface Inherited {
  readonly runtime: Runtime;
  readonly thresholds: Thresholds;
  readonly scratch: Scratch;
  readonly dispatcher: ErrorDispatcher;
  /** Set if another rank of the world shares memory with us. */
  readonly areas: Areas | undefined;
}

/** Collectives are numbered in the order of the calls, and the number is their tag. */
export class CollectiveContext implements Inherited, Topology, Owner, TurnOwner {
  readonly runtime: Runtime;
  readonly thresholds: Thresholds;
  readonly scratch: Scratch;
  readonly dispatcher: ErrorDispatcher;
  readonly areas: Areas | undefined;
  readonly group: Group;
  readonly rank: number;
  readonly size: number;
  readonly hosts: Hosts | undefined = undefined;
  readonly shared: SharedQueue | undefined = undefined;
  /** Where the communicator's messages between two ranks are matched, and where those of its collectives are. */
  readonly messages: Context;
  readonly context: Context;
  readonly onClose = new Set<(reason: RdmaError) => void>();
  nextTag = 0;

  readonly #errors: CollectiveErrors;
  /** The collective that started while no other was under way, kept out of the map as it is usually the only one. */
  #lone: Running | undefined = undefined;
  readonly #others = new Map<number, Running>();
  /** The latest first. */
  readonly #plans: { signature: number; shape: number; plan: Plan }[] = [];
  /** Set if all the members share memory, so that no collective sends a message. */
  readonly #onlyShared: SharedQueue | undefined = undefined;
  /** The first of a member. */
  #death: RdmaError | undefined = undefined;
  #closure: RdmaError | undefined = undefined;

  /** It takes over this rank's area. If a member that shares memory has none, all collectives go by messages. */
  private constructor(inherited: Inherited, group: Group, areaOf: (rank: number) => number) {
    const { runtime, thresholds, scratch, dispatcher, areas } = inherited;
    const { engine, hostOf, mapping } = runtime;
    this.runtime = runtime;
    this.thresholds = thresholds;
    this.scratch = scratch;
    this.dispatcher = dispatcher;
    this.group = group;
    this.rank = group.rank;
    this.size = group.size;
    [this.messages, this.context] = engine.contextsOf(group);
    this.areas = areas;
    const hosts = hostOf && Hosts.of(group.size, (rank) => hostOf(group.worldRankOf(rank)), thresholds.sharedRanks);
    const hasArea = (rank: number): boolean => areaOf(rank) !== NO_AREA;
    if (hosts?.members.every((ranks) => ranks.length === 1 || ranks.every(hasArea))) this.hosts = hosts;
    const locals = this.hosts?.localsOf(group.rank) ?? [];
    if (locals.length > 1 && mapping !== undefined) {
      const seats = locals.map((rank) => ({
        rank,
        worldRank: group.worldRankOf(rank),
        area: areaOf(rank),
        tenant: group.contextOf(rank) + 1,
      }));
      this.shared = new SharedQueue(new SharedGroup(engine, mapping, seats, thresholds), this.context, thresholds);
      if (locals.length === group.size) this.#onlyShared = this.shared;
      engine.onEnd.add(this.#abortAll);
      engine.onLastingShortage.add(this.#onShortage);
    } else areas?.release(areaOf(group.rank));
    this.#errors = new CollectiveErrors(engine, group, this.context);
    dispatcher.add(this.context.id, (failed, from) => {
      if (group.isMember(from)) this.#learn(failed);
    });
    for (const peer of engine.ended) this.#onPeerEnd(peer);
    engine.onPeerEnd.add(this.#onPeerEnd);
  }

  static ofWorld(runtime: Runtime, thresholds: Thresholds = THRESHOLDS): CollectiveContext {
    const { engine, pool, mapping } = runtime;
    const scratch = new Scratch(poolAllocator(pool), thresholds.keptScratch);
    const areas = mapping && new Areas(mapping.collectiveMemory);
    engine.onEnd.add(() => scratch.close());
    // It is the first, and so the same on every rank.
    const area = areas?.claim(1) ?? 0;
    const inherited = { runtime, thresholds, scratch, dispatcher: new ErrorDispatcher(engine), areas };
    return new CollectiveContext(inherited, new Group(engine.rank, engine.size), () => area);
  }

  /** Returns nothing if the collective is over. */
  tryStart(call: Call, hasDeadline: boolean): Request | undefined {
    const tag = this.nextTag;
    const errors = this.#errors;
    if (this.#death !== undefined && errors.errorOf(tag) === undefined) this.fail(tag, this.#death);
    this.nextTag = (tag + 1) & MAX_TAG;
    if (errors.isDueToForget(tag)) errors.forgetBefore(this.#oldestUnderWay(tag));
    const error = errors.errorOf(tag) ?? this.context.closure;
    const queue = this.#onlyShared;
    if (queue === undefined) return this.#schedule(call, tag, hasDeadline, error, this.#planOf(call));
    const turn = error === undefined ? queue.tryRun(call, tag, hasDeadline, this) : queue.reserve(tag, false, this);
    if (turn === undefined) return undefined;
    turn.error ??= error;
    this.#remember(turn);
    return queue.resume(turn, call);
  }

  start(call: Call, hasDeadline: boolean): Request {
    return this.tryStart(call, hasDeadline) ?? Request.done();
  }

  /**
   * Goes on with the collective of this tag, whose first part has ended here and has shown that the ranks agree. It sends
   * only the messages that are not empty, so a rank that has none need not call it.
   */
  continue(call: Call, tag: number, hasDeadline: boolean): Request {
    const flat = { size: this.size, hosts: undefined, thresholds: this.thresholds };
    const plan = uncheckedPlanOf(scheduleOf(flat, call, this.rank));
    return this.#schedule(call, tag, hasDeadline, this.#errors.errorOf(tag) ?? this.context.closure, plan);
  }

  cancel(tag: number, error: RdmaError): void {
    const own = withOwnRank(error, this.runtime.engine.rank);
    const running = this.#lone?.tag === tag ? this.#lone : this.#others.get(tag);
    this.fail(tag, own);
    running?.abort(own);
  }

  onTurnEnd(turn: Turn, error: RdmaError | undefined): void {
    this.forget(turn);
    if (error !== undefined) this.fail(turn.tag, error, new Set(this.hosts?.localsOf(this.rank)));
  }

  fail(tag: number, error: RdmaError, peers?: Set<number>): void {
    const revokes = error.rank !== undefined && this.runtime.engine.endpointOf(error.rank).error === error;
    this.#learn({ tag, error, revokes }, peers);
  }

  forget(running: Running): void {
    if (running === this.#lone) this.#lone = undefined;
    else this.#others.delete(running.tag);
  }

  /** Makes a communicator of the ranks that give the same color. */
  *split(color: number, key: number, hasDeadline: boolean): Steps<CollectiveContext | null> {
    return yield* this.#derive(Kind.Split, color, key, hasDeadline, this);
  }

  /** The new communicator may have scratch of its own. */
  *dup(hasDeadline: boolean, scratch: Scratch = this.scratch): Steps<CollectiveContext> {
    const { runtime, thresholds, dispatcher, areas } = this;
    const inherited = { runtime, thresholds, scratch, dispatcher, areas };
    return (yield* this.#derive(Kind.Dup, 0, 0, hasDeadline, inherited)) as CollectiveContext;
  }

  /** Our place in a communicator that the ranks have yet to agree on. `childOf` or `release` follows. */
  reserve(needsArea: boolean): Seat {
    const { engine } = this.runtime;
    const context = engine.newContext();
    this.dispatcher.expect(context + 1);
    return {
      worldRank: engine.rank,
      context,
      area: (needsArea ? this.areas?.claim(context + 1) : undefined) ?? NO_AREA,
    };
  }

  /** Takes the members in their new order, this rank among them. */
  childOf(members: readonly Seat[], inherited: Inherited = this): CollectiveContext {
    for (const { worldRank, context, area } of members) {
      if (context % 2 === 0 && context >= FIRST_FREE_CONTEXT && context < MAX_TAG && isCount(area + 1, AREAS)) continue;
      const message = `Rank ${worldRank} has no valid context for a new communicator. A rank can make about 2³⁰ of them.`;
      throw new RdmaError('ERR_PROTOCOL', message, { rank: worldRank });
    }
    const seats = members.map(({ worldRank, context, area }) => ({ worldRank, context: context | 0, area: area | 0 }));
    const rank = seats.findIndex(({ worldRank }) => worldRank === this.runtime.engine.rank);
    return new CollectiveContext(inherited, new Group(rank, seats.length, seats), (each) => seats[each].area);
  }

  /** On another rank the communicator may have been made, and it may send to us. */
  release({ context, area }: Seat): void {
    this.areas?.release(area);
    this.dispatcher.delete(context + 1);
    for (const unused of [context, context + 1]) this.runtime.engine.closeContext(unused, closedError('communicator'));
  }

  /** Fails the communicator's receives, and its collectives on the other ranks too. It waits for no other rank. */
  close(reason: RdmaError = closedError('communicator')): void {
    if (this.#closure !== undefined) return;
    const { engine } = this.runtime;
    this.#closure = reason;
    for (const listener of this.onClose) listener(reason);
    this.runtime.resilient.closeContext(this.messages.id, reason);
    engine.onPeerEnd.delete(this.#onPeerEnd);
    engine.onEnd.delete(this.#abortAll);
    engine.onLastingShortage.delete(this.#onShortage);
    this.#abortAll(reason);
    const group = this.shared?.group;
    if (group !== undefined) this.areas?.release(group.self.areaIndex, () => group.isUnread);
    this.#leaveDispatcherIfUnheard();
    engine.closeContext(this.context.id, reason);
    engine.closeContext(this.messages.id, reason);
  }

  #schedule(call: Call, tag: number, hasDeadline: boolean, error: RdmaError | undefined, plan: Plan): Request {
    const schedule = new ScheduleRequest(this, call, plan, tag, hasDeadline);
    this.#remember(schedule);
    if (error !== undefined) schedule.abort(error);
    schedule.start();
    return schedule.request;
  }

  #remember(running: Running): void {
    if (this.#lone === undefined) this.#lone = running;
    else this.#others.set(running.tag, running);
  }

  *#derive(
    kind: Kind,
    color: number,
    key: number,
    hasDeadline: boolean,
    inherited: Inherited,
  ): Steps<CollectiveContext | null> {
    const seat = this.reserve(color !== NO_COLOR);
    const all = new Float64Array(SPLIT_FIELDS * this.size);
    let made: CollectiveContext | undefined;
    let failure: RdmaError | undefined;
    // If it succeeds here and fails on another rank, that rank would be waited for in vain.
    const stopListening = this.#errors.listen(this.nextTag, (error) => {
      failure = error;
      made?.close(halfMadeError(error));
    });
    const leave = (): void => {
      stopListening();
      this.#leaveDispatcherIfUnheard();
    };
    try {
      const own = Float64Array.of(color, key, seat.context, seat.area);
      yield this.start(allgatherCall(this, own, { into: all }, kind), hasDeadline);
      if (failure !== undefined) throw failure;
      if (color !== NO_COLOR) made = this.childOf(membersOf(this.group, all, color), inherited);
      made?.onClose.add(leave);
      return made ?? null;
    } finally {
      if (made === undefined) {
        leave();
        this.release(seat);
      }
    }
  }

  /** Once closed, it hears of errors only for the sake of the communicators that were made from it. */
  #leaveDispatcherIfUnheard(): void {
    if (this.#closure !== undefined && !this.#errors.hasListeners) this.dispatcher.delete(this.context.id);
  }

  #oldestUnderWay(latest: number): number {
    let age = 0;
    for (const tag of [this.#lone?.tag ?? latest, ...this.#others.keys()]) {
      age = Math.max(age, (latest - tag) & MAX_TAG);
    }
    return (latest - age) & MAX_TAG;
  }

  readonly #onPeerEnd = ({ rank, state, error }: Endpoint): void => {
    if (!this.group.isMember(rank)) return;
    this.runtime.engine.defer(() => this.#errors.checkSuccessor());
    if (this.#death !== undefined || state !== 'failed') return;
    this.#death = error;
    // A collective that is under way may have all that it needs of the dead rank, so it gets a moment to finish.
    new Timer(() => this.#abortAll(error as RdmaError), 'background').start(GRACE_MS);
  };

  readonly #onShortage = ({ error }: Shortage): void => {
    if (this.shared?.group.isMappedWhole === false) this.#abortAll(withOwnRank(error, this.runtime.engine.rank));
  };

  readonly #abortAll = (error: RdmaError): void => {
    for (const running of [this.#lone, ...this.#others.values()]) running?.abort(error);
  };

  #learn(failed: CollectiveError, peers?: Set<number>): void {
    const before = this.#errors.revocation;
    this.#errors.spread(failed, peers);
    const affected = this.#errors.revocation === before ? [this.#others.get(failed.tag)] : this.#others.values();
    for (const running of [this.#lone, ...affected]) {
      const error = running && this.#errors.errorOf(running.tag);
      if (error !== undefined) running?.abort(error);
    }
  }

  #planOf(call: Call): Plan {
    const { signature } = call;
    const shape = shapeOf(call);
    for (const kept of this.#plans) if (kept.signature === signature && kept.shape === shape) return kept.plan;
    const plan = planOf(this.rank, this.size, (rank) => scheduleOf(this, call, rank));
    if (shape !== undefined && this.#plans.unshift({ signature, shape, plan }) > KEPT_PLANS) this.#plans.pop();
    return plan;
  }
}

function halfMadeError(cause: RdmaError): RdmaError {
  const message = `This communicator is closed, since another rank failed to make it. ${cause.message}`;
  return new RdmaError(cause.code, message, { rank: cause.rank, cause });
}

/** In their new order. */
function membersOf(parent: Group, all: Float64Array, color: number): Seat[] {
  const members: (Seat & { key: number })[] = [];
  for (let rank = 0; rank < parent.size; rank++) {
    const [theirColor, key, context, area] = all.subarray(SPLIT_FIELDS * rank);
    if (theirColor === color) members.push({ worldRank: parent.worldRankOf(rank), key, context, area });
  }
  return members.sort((a, b) => a.key - b.key);
}
