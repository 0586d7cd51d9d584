// The collective context: all that one communicator's collectives share, and how communicators are made and closed.
import { closedError, RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { GRACE_MS } from '../core/cancel.js';
import type { Endpoint } from '../core/endpoint.js';
import { FIRST_FREE_CONTEXT, MAX_TAG } from '../core/envelope.js';
import { Group } from '../core/group.js';
import type { Context } from '../core/matching.js';
import type { Request } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import type { Steps } from '../core/sequence.js';
import { type CollectiveError, CollectiveErrors, ErrorDispatcher } from '../failure/collective-errors.js';
import { isOneHost } from '../pmi/hosts.js';
import type { Mapping } from '../transport/transport.js';
import { THRESHOLDS, type Thresholds } from './algorithms/thresholds.js';
import { Hosts } from './algorithms/two-level.js';
import { allgatherCall, type Call, type Topology } from './arguments.js';
import { type Plan, planOf, ScheduleRequest } from './executor.js';
import { poolAllocator, Scratch } from './scratch.js';
import { KINDS } from './signature.js';
import { type SingleCopyOwner, SingleCopyReduction } from './single-copy.js';

const KEPT_PLANS = 16;

export const NO_COLOR = -1;
/** What each rank tells the others in a split: its color, its key and its new context. */
const SPLIT_FIELDS = 3;

/** What a communicator hands on to those that are made from it. */
interface Inherited {
  readonly runtime: Runtime;
  readonly thresholds: Thresholds;
  readonly scratch: Scratch;
  readonly dispatcher: ErrorDispatcher;
}

/** Collectives are numbered in the order of the calls, and the number is their tag. */
export class CollectiveContext implements Inherited, Topology, SingleCopyOwner {
  readonly runtime: Runtime;
  readonly thresholds: Thresholds;
  readonly scratch: Scratch;
  readonly dispatcher: ErrorDispatcher;
  readonly group: Group;
  readonly rank: number;
  readonly size: number;
  readonly hosts: Hosts | undefined = undefined;
  /** Where the communicator's messages between two ranks are matched, and where those of its collectives are. */
  readonly messages: Context;
  readonly context: Context;
  readonly spareHandles: Float64Array[] = [];
  readonly singleCopyTags = new Set<number>();
  readonly onClose = new Set<(reason: RdmaError) => void>();
  nextTag = 0;

  readonly #errors: CollectiveErrors;
  /** The schedule request that started while no other was under way, kept out of the map as it is usually the only one. */
  #lone: ScheduleRequest | undefined = undefined;
  readonly #others = new Map<number, ScheduleRequest>();
  /** The latest first. */
  readonly #plans: { signature: number; shape: number; plan: Plan }[] = [];
  /** Set if all the members are on this host, and share memory. */
  readonly #mapping: Mapping | undefined = undefined;
  /** The first of a member. */
  #death: RdmaError | undefined = undefined;
  #closure: RdmaError | undefined = undefined;

  private constructor({ runtime, thresholds, scratch, dispatcher }: Inherited, group: Group) {
    const { engine, hostOf } = runtime;
    this.runtime = runtime;
    this.thresholds = thresholds;
    this.scratch = scratch;
    this.dispatcher = dispatcher;
    this.group = group;
    this.rank = group.rank;
    this.size = group.size;
    [this.messages, this.context] = engine.contextsOf(group);
    if (hostOf !== undefined) {
      const hostOfMember = (rank: number): number => hostOf(group.worldRankOf(rank));
      this.hosts = Hosts.of(group.size, hostOfMember);
      if (isOneHost(hostOfMember, group.size)) this.#mapping = runtime.mapping;
    }
    this.#errors = new CollectiveErrors(engine, group, this.context);
    dispatcher.add(this.context.id, (failed, from) => {
      if (group.isMember(from)) this.#learn(failed);
    });
    for (const peer of engine.ended) this.#onPeerEnd(peer);
    engine.onPeerEnd.add(this.#onPeerEnd);
  }

  static ofWorld(runtime: Runtime, thresholds: Thresholds = THRESHOLDS): CollectiveContext {
    const { engine, pool } = runtime;
    const scratch = new Scratch(poolAllocator(pool), thresholds.keptScratch);
    engine.onEnd.add(() => scratch.close());
    const inherited = { runtime, thresholds, scratch, dispatcher: new ErrorDispatcher(engine) };
    return new CollectiveContext(inherited, new Group(engine.rank, engine.size));
  }

  start(call: Call, hasDeadline: boolean): Request {
    const tag = this.nextTag;
    if (this.#death !== undefined && this.#errors.errorOf(tag) === undefined) this.fail(tag, this.#death);
    this.nextTag = (tag + 1) & MAX_TAG;
    if (this.#errors.isDueToForget(tag)) this.#errors.forgetBefore(this.#oldestUnderWay(tag));
    if (call.division === undefined || this.#mapping === undefined) return this.schedule(call, tag, hasDeadline);
    const reduction = new SingleCopyReduction(this, this.#mapping, call, tag, hasDeadline);
    reduction.start();
    return reduction.request;
  }

  schedule(call: Call, tag: number, hasDeadline: boolean, plan: Plan = this.#planOf(call)): Request {
    const schedule = new ScheduleRequest(this, call, plan, tag, hasDeadline);
    if (this.#lone === undefined) this.#lone = schedule;
    else this.#others.set(tag, schedule);
    const error = this.#errors.errorOf(tag) ?? this.#closure;
    if (error !== undefined) schedule.abort(error);
    schedule.start();
    return schedule.request;
  }

  fail(tag: number, error: RdmaError, peers?: Set<number>): void {
    const revokes = error.rank !== undefined && this.runtime.engine.endpointOf(error.rank).error === error;
    this.#learn({ tag, error, revokes }, peers);
  }

  forget(schedule: ScheduleRequest): void {
    if (schedule === this.#lone) this.#lone = undefined;
    else this.#others.delete(schedule.tag);
  }

  /** Makes a communicator of the ranks that give the same color. */
  *split(color: number, key: number, hasDeadline: boolean): Steps<CollectiveContext | null> {
    return yield* this.#derive(KINDS.split, color, key, hasDeadline, this);
  }

  /** The new communicator may have scratch of its own. */
  *dup(hasDeadline: boolean, scratch: Scratch = this.scratch): Steps<CollectiveContext> {
    const { runtime, thresholds, dispatcher } = this;
    const inherited = { runtime, thresholds, scratch, dispatcher };
    return (yield* this.#derive(KINDS.dup, 0, 0, hasDeadline, inherited)) as CollectiveContext;
  }

  /** Fails the communicator's receives, and its collectives on the other ranks too. It waits for no other rank. */
  close(reason: RdmaError = closedError('communicator')): void {
    if (this.#closure !== undefined) return;
    const { engine } = this.runtime;
    this.#closure = reason;
    for (const listener of this.onClose) listener(reason);
    engine.onPeerEnd.delete(this.#onPeerEnd);
    this.#abortAll(reason);
    this.#leaveDispatcherIfUnheard();
    engine.closeContext(this.context.id, reason);
    engine.closeContext(this.messages.id, reason);
  }

  *#derive(
    kind: number,
    color: number,
    key: number,
    hasDeadline: boolean,
    inherited: Inherited,
  ): Steps<CollectiveContext | null> {
    const { engine } = this.runtime;
    const id = engine.newContext();
    const all = new Float64Array(SPLIT_FIELDS * this.size);
    let made: CollectiveContext | undefined;
    let failure: RdmaError | undefined;
    this.dispatcher.expect(id + 1);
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
      yield this.start(allgatherCall(this, Float64Array.of(color, key, id), { into: all }, kind), hasDeadline);
      if (failure !== undefined) throw failure;
      if (color !== NO_COLOR) made = new CollectiveContext(inherited, subgroupOf(this.group, all, color));
      made?.onClose.add(leave);
      return made ?? null;
    } finally {
      if (made === undefined) {
        leave();
        // On another rank the split may have succeeded, and it may send to us.
        this.dispatcher.delete(id + 1);
        for (const unused of [id, id + 1]) engine.closeContext(unused, closedError('communicator'));
      }
    }
  }

  /** Once closed, it hears of errors only for the sake of the communicators that were made from it. */
  #leaveDispatcherIfUnheard(): void {
    if (this.#closure !== undefined && !this.#errors.hasListeners) this.dispatcher.delete(this.context.id);
  }

  #oldestUnderWay(latest: number): number {
    let age = 0;
    for (const tag of [this.#lone?.tag ?? latest, ...this.#others.keys(), ...this.singleCopyTags]) {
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

  #abortAll(error: RdmaError): void {
    for (const schedule of [this.#lone, ...this.#others.values()]) schedule?.abort(error);
  }

  #learn(failed: CollectiveError, peers?: Set<number>): void {
    const before = this.#errors.revocation;
    this.#errors.spread(failed, peers);
    const affected = this.#errors.revocation === before ? [this.#others.get(failed.tag)] : this.#others.values();
    for (const schedule of [this.#lone, ...affected]) {
      const error = schedule && this.#errors.errorOf(schedule.tag);
      if (error !== undefined) schedule?.abort(error);
    }
  }

  #planOf({ signature, shape, scheduleOf }: Call): Plan {
    for (const kept of this.#plans) if (kept.signature === signature && kept.shape === shape) return kept.plan;
    const plan = planOf(this.rank, this.size, scheduleOf);
    if (shape !== undefined && this.#plans.unshift({ signature, shape, plan }) > KEPT_PLANS) this.#plans.pop();
    return plan;
  }
}

function halfMadeError(cause: RdmaError): RdmaError {
  const message = `This communicator is closed, since another rank failed to make it. ${cause.message}`;
  return new RdmaError(cause.code, message, { rank: cause.rank, cause });
}

function subgroupOf(parent: Group, all: Float64Array, color: number): Group {
  const members: { worldRank: number; context: number; key: number }[] = [];
  for (let rank = 0; rank < parent.size; rank++) {
    if (all[SPLIT_FIELDS * rank] !== color) continue;
    const worldRank = parent.worldRankOf(rank);
    const context = all[SPLIT_FIELDS * rank + 2];
    if (context % 2 !== 0 || context < FIRST_FREE_CONTEXT || context >= MAX_TAG) {
      const message = `Rank ${worldRank} has no valid context for a new communicator. A rank can make about 2³⁰ of them.`;
      throw new RdmaError('ERR_PROTOCOL', message, { rank: worldRank });
    }
    members.push({ worldRank, context: context | 0, key: all[SPLIT_FIELDS * rank + 1] });
  }
  members.sort((a, b) => a.key - b.key);
  const self = parent.worldRankOf(parent.rank);
  const rank = members.findIndex(({ worldRank }) => worldRank === self);
  return new Group(rank, members.length, members);
}
