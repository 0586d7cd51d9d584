// Runs a collective's schedule over any transport: each transfer is a child request, and so is each phase in shared
// memory. Each step is a copy or a reduction.
import { RdmaError, toRdmaError } from '../../base/errors.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import type { Group } from '../core/group.js';
import type { Context } from '../core/matching.js';
import { placeOf } from '../core/pending.js';
import { Kind, type Parent, Request, type Task } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import {
  type BufferRef,
  type HostPhase,
  INPUT,
  OUTPUT,
  type Round,
  type Schedule,
  type Step,
  type Transfer,
  transfer,
} from './algorithms/schedule.js';
import { Call, Kind as CallKind } from './call.js';
import { applyOperator, type Operator } from './operators.js';
import type { Scratch } from './scratch.js';
import type { SharedQueue, Turn } from './shared/queue.js';
import { describeMismatch } from './signature.js';

/**
 * A schedule that is ready to run. Ranks that disagree may have schedules that never meet, so each also sends the
 * next rank a message at once, which that rank receives at once. It is an empty one unless data does just that.
 */
export interface Plan {
  readonly rounds: readonly Round[];
  /** In elements. */
  readonly scratch: number;
  readonly hasPhases: boolean;
  readonly checkTo: Transfer | undefined;
  readonly checkFrom: Transfer | undefined;
}

/** There is none if a phase comes first, which may never end if the ranks disagree. */
function firstExchange(schedule: Schedule): Round | undefined {
  for (const round of schedule) {
    if (round.phase !== undefined) return undefined;
    if (round.sends.length + round.receives.length > 0) return round;
  }
  return undefined;
}

function meet(from: number, sender: Schedule, to: number, receiver: Schedule): boolean {
  return (
    firstExchange(sender)?.sends.some(({ peer }) => peer === to) === true &&
    firstExchange(receiver)?.receives.some(({ peer }) => peer === from) === true
  );
}

function scratchOf(rounds: readonly Round[]): number {
  let most = 0;
  const cover = (ref: BufferRef, count: number): void => {
    if (ref.buffer === 'scratch') most = Math.max(most, ref.offset + count);
  };
  for (const { receives, steps, phase } of rounds) {
    if (phase !== undefined) cover(phase.output.ref, phase.output.count);
    for (const { ref, count, onArrival } of receives) {
      cover(ref, count);
      if (onArrival !== undefined) cover(onArrival.to, count);
    }
    for (const { to, count } of steps) cover(to, count);
  }
  return most;
}

/** Of another rank's schedule, only the peers of the first exchange need be right. */
export function planOf(rank: number, size: number, scheduleOf: (rank: number) => Schedule): Plan {
  const rounds = [...scheduleOf(rank)];
  const next = (rank + 1) % size;
  const previous = (rank + size - 1) % size;
  const sendsData = size === 1 || meet(rank, rounds, next, scheduleOf(next));
  const receivesData = size === 1 || meet(previous, scheduleOf(previous), rank, rounds);
  return {
    rounds,
    scratch: scratchOf(rounds),
    hasPhases: rounds.some(({ phase }) => phase !== undefined),
    checkTo: sendsData ? undefined : transfer(next, INPUT, 0),
    checkFrom: receivesData ? undefined : transfer(previous, OUTPUT, 0),
  };
}

/** For a schedule with no phases, among ranks that are known to agree. */
export function uncheckedPlanOf(schedule: Schedule): Plan {
  const hasData = ({ count }: Transfer): boolean => count > 0;
  const rounds = Array.from(schedule, (each) => ({
    ...each,
    sends: each.sends.filter(hasData),
    receives: each.receives.filter(hasData),
  }));
  return { rounds, scratch: scratchOf(rounds), hasPhases: false, checkTo: undefined, checkFrom: undefined };
}

/** Every rank that the plan sends to or receives from. */
export function peersOf({ rounds, checkTo, checkFrom }: Plan): Set<number> {
  const transfers = rounds
    .flatMap(({ sends, receives }) => [...sends, ...receives])
    .concat(checkTo ?? [], checkFrom ?? []);
  return new Set(transfers.map(({ peer }) => peer));
}

/** What a schedule request needs of its communicator. */
export interface Owner {
  readonly runtime: Runtime;
  readonly group: Group;
  readonly context: Context;
  readonly scratch: Scratch;
  /** Set if other members share memory with us. */
  readonly shared: SharedQueue | undefined;
  /** Fails the collective with this tag on every rank. `peers` may be waiting for us. */
  fail(tag: number, error: RdmaError, peers?: Set<number>): void;
  forget(request: ScheduleRequest): void;
}

/** The other ranks get the error of a cancelled collective too, so it names this rank. */
export function withOwnRank({ code, message, cause }: RdmaError, rank: number): RdmaError {
  return new RdmaError(code, message, { rank, cause });
}

/** One schedule under way. Its children's ends are only noted, and all the work is done in `#advance`. */
export class ScheduleRequest implements Task, Parent {
  readonly request: Request = Request.compound(this);
  readonly tag: number;
  readonly #owner: Owner;
  readonly #call: Call;
  readonly #plan: Plan;
  readonly #hasDeadline: boolean;
  #scratch = EMPTY_SPAN;
  /** If the plan has phases. */
  #turn: Turn | undefined = undefined;
  /** The round whose transfers have begun. */
  #round = -1;
  /** Those that have not ended, and their transfers, by cookie. The checks come first, and the round's after them. */
  readonly #children: (Request | undefined)[] = [undefined, undefined, undefined, undefined];
  readonly #transferOf: (Transfer | undefined)[] = [undefined, undefined, undefined, undefined];
  #nextCookie = 0;
  #firstOfRound = 0;
  /** The children of the round, and the empty checks, which hold up only the end. */
  #transfers = 0;
  #checks = 0;
  #ready: Step[] | undefined = undefined;
  #error: RdmaError | undefined = undefined;
  #reported = false;
  /** Whether `#advance` is running, is due, or must never run again. */
  #awake = true;

  constructor(owner: Owner, call: Call, plan: Plan, tag: number, hasDeadline: boolean) {
    this.#owner = owner;
    this.#call = call;
    this.#plan = plan;
    this.tag = tag;
    this.#hasDeadline = hasDeadline;
  }

  start(): void {
    const { scratch, hasPhases, checkFrom, checkTo } = this.#plan;
    if (hasPhases) this.#turn = this.#owner.shared?.reserve(this.tag, this.#hasDeadline, undefined);
    this.#call.input.pin();
    this.#call.output.pin();
    try {
      if (this.#error === undefined && scratch > 0)
        this.#scratch = this.#owner.scratch.take(scratch * this.#call.type.bytes);
      if (this.#error === undefined && checkFrom !== undefined) this.#receive(checkFrom);
      if (this.#error === undefined && checkTo !== undefined) this.#send(checkTo);
    } catch (thrown) {
      this.#error ??= toRdmaError(thrown);
    }
    this.#firstOfRound = this.#nextCookie;
    this.#advance();
  }

  /** It fails once its transfers have ended. */
  abort(error: RdmaError): void {
    this.#error ??= error;
    this.#wake();
  }

  cancel(error: RdmaError): void {
    const shared = withOwnRank(error, this.#owner.runtime.engine.rank);
    this.#owner.fail(this.tag, shared);
    this.abort(shared);
    this.#cancelChildren(shared, true);
  }

  describe(purpose?: string): string {
    if (this.#turn?.call !== undefined) return this.#turn.describe(purpose);
    // The round's last child is a receive if any is left.
    const peer = this.#children.findLast((child) => child !== undefined)?.peer;
    const place = purpose === undefined ? placeOf(this.#owner.context.id, this.tag) : `, ${purpose}`;
    return `a wait${peer === undefined ? '' : ` for rank ${peer}`}${place}`;
  }

  onChildDone({ cookie, error }: Request): void {
    const ended = this.#transferOf[cookie];
    this.#children[cookie] = undefined;
    if (this.#isCheck(ended)) this.#checks--;
    else this.#transfers--;
    if (error !== undefined) this.#error ??= error;
    else if (ended?.onArrival !== undefined) {
      this.#ready ??= [];
      this.#ready.push(ended.onArrival);
    } else if (this.#transfers > 0) return;
    this.#wake();
  }

  #wake(): void {
    if (this.#awake) return;
    this.#awake = true;
    this.#owner.runtime.engine.defer(() => this.#advance());
  }

  #advance(): void {
    try {
      this.#work();
    } catch (thrown) {
      this.#error ??= toRdmaError(thrown);
    }
    if (this.#error !== undefined && !this.#reported) {
      this.#reported = true;
      // Receives that have matched end by themselves. So do sends, since their receivers are told to drop them.
      this.#cancelChildren(this.#error, false);
      this.#owner.fail(this.tag, this.#error, peersOf(this.#plan));
    }
    // With no transfer of a round left, `#work` has run out of rounds or has failed.
    if (this.#transfers + this.#checks === 0) this.#end();
    else this.#awake = false;
  }

  #work(): void {
    const { rounds } = this.#plan;
    while (this.#error === undefined && this.#round < rounds.length) {
      // Closing a pool wipes its scratch.
      if (this.#scratch.extent !== undefined) this.#owner.runtime.pool.heap.requireOpen();
      const ready = this.#ready;
      if (ready !== undefined) {
        this.#ready = undefined;
        for (const step of ready) this.#perform(step);
        continue;
      }
      if (this.#transfers > 0) return;
      if (this.#round >= 0) for (const step of rounds[this.#round].steps) this.#perform(step);
      if (++this.#round === rounds.length || this.#error !== undefined) return;
      const { sends, receives, phase } = rounds[this.#round];
      this.#nextCookie = this.#firstOfRound;
      // Sends go first: a peer is waiting for them, and nothing arrives before the next poll.
      for (const each of sends) this.#send(each);
      for (const each of receives) this.#receive(each);
      if (phase !== undefined) this.#adopt((this.#turn as Turn).run(this.#callOf(phase)), undefined);
    }
  }

  #send(sent: Transfer): void {
    const { group, runtime } = this.#owner;
    const span = this.#spanOf(sent.ref, sent.count);
    const peer = group.worldRankOf(sent.peer);
    const context = group.contextOf(sent.peer) + 1;
    const { signature, count = sent.count } = this.#call;
    if (runtime.engine.trySend(peer, context, this.tag, span, signature, count)) return;
    const send = Request.send(peer, context, this.tag, span, signature, count);
    // Cancelling then needs nothing of the peer, which may be busy, or may be holding our messages back.
    send.revocable = this.#hasDeadline && runtime.canceller.hasRoomToDetach;
    this.#adopt(send, sent);
    runtime.engine.send(send);
  }

  #receive(received: Transfer): void {
    const { group, runtime, context } = this.#owner;
    const receive = Request.create(Kind.Receive, group.worldRankOf(received.peer), context.id, this.tag);
    receive.accept = ScheduleRequest.#accept;
    this.#adopt(receive, received);
    runtime.engine.receive(context, receive);
  }

  /** Under the signature and the count of the whole collective, on which the ranks must agree. */
  #callOf({ kind, root, input, output, starts }: HostPhase): Call {
    const { signature, count, type } = this.#call;
    const operator = kind === CallKind.Reduce || kind === CallKind.ReduceScatter ? this.#call.operator : undefined;
    const [from, to] = [input, output].map((range) => this.#spanOf(range.ref, range.count));
    return new Call(kind, signature, count, root, type, operator, from, to, 0, starts, starts);
  }

  #adopt(child: Request, carried: Transfer | undefined): void {
    child.parent = this;
    child.cookie = this.#nextCookie++;
    this.#children[child.cookie] = child;
    this.#transferOf[child.cookie] = carried;
    if (this.#isCheck(carried)) this.#checks++;
    else this.#transfers++;
  }

  /** Returns the room for a message, or throws if its sender is in a different collective. */
  static #accept(receive: Request): Span {
    const self = receive.parent as ScheduleRequest;
    const expected = self.#transferOf[receive.cookie] as Transfer;
    const { signature, count = expected.count } = self.#call;
    const span = self.#spanOf(expected.ref, expected.count);
    if (receive.signature === signature && receive.count === count && receive.bytes === span.bytes) return span;
    const ours = { rank: self.#owner.group.rank, signature, count };
    const theirs = { rank: expected.peer, signature: receive.signature, count: receive.count };
    throw new RdmaError('ERR_MISMATCH', describeMismatch(ours, theirs), { rank: receive.peer });
  }

  #isCheck(carried: Transfer | undefined): boolean {
    return carried !== undefined && (carried === this.#plan.checkFrom || carried === this.#plan.checkTo);
  }

  #perform({ to, left, right, count }: Step): void {
    if (count === 0) return;
    const target = this.#spanOf(to, count);
    const source = this.#spanOf(left, count);
    if (right !== undefined) {
      const { operator, type } = this.#call;
      applyOperator(this.#owner.runtime.engine, operator as Operator, type, target, source, this.#spanOf(right, count));
    } else if (target.base !== source.base || target.offset !== source.offset) target.fill(source);
  }

  #spanOf({ buffer, offset }: BufferRef, count: number): Span {
    const { input, output, type } = this.#call;
    const whole = buffer === 'input' ? input : buffer === 'output' ? output : this.#scratch;
    const bytes = count * type.bytes;
    return bytes === whole.bytes ? whole : whole.slice(offset * type.bytes, bytes);
  }

  #cancelChildren(error: RdmaError, bounded: boolean): void {
    for (const child of this.#children)
      if (child !== undefined) this.#owner.runtime.canceller.cancel(child, error, bounded);
  }

  #end(): void {
    this.#turn?.release();
    this.#call.input.unpin();
    this.#call.output.unpin();
    if (this.#scratch !== EMPTY_SPAN) this.#owner.scratch.giveBack(this.#scratch);
    this.#owner.forget(this);
    this.request.complete(this.#error);
  }
}
