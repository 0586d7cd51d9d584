// How the survivors of a communicator agree on who they are, while more of them may die.
//
// Each rank proposes itself to the coordinator, which is the first member that it does not know to be gone. The coordinator
// asks all the members after it. Once each has proposed itself or has gone, it decides, and tells them. If it dies, the next
// takes over. A rank that has the decision answers any proposal with it, for as long as it lives, and a coordinator adopts
// such an answer. So once a survivor has a decision, no other is made. A rank takes no message from one that it has given up.
//
// A cut link between two living ranks puts the later one out. After a partition, each side agrees on its own members.
import { RdmaError, toRdmaError } from '../../base/errors.js';
import type { CollectiveContext, Seat } from '../collectives/context.js';
import { Request, type Task } from '../core/request.js';
import { CallKind, type Participant, type ResilientCall } from '../core/resilient-calls.js';

const enum Message {
  /** The sender's context and area, and then the members that it knows to be gone. */
  Proposal,
  /** The rank, context and area of each survivor. */
  Decision,
}

const DECISION_FIELDS = 3;

function encode(numbers: readonly number[]): Buffer {
  return Buffer.from(Int32Array.from(numbers).buffer);
}

function decode(payload: Buffer): number[] {
  return Array.from({ length: payload.length >> 2 }, (_, index) => payload.readInt32LE(4 * index));
}

/** Those whose calls were given up. They go on, since the other ranks may count on them, and the next call takes one up. */
const unclaimed = new WeakMap<CollectiveContext, Agreement[]>();

/** The request's result is the new communicator's CollectiveContext. */
export function startShrink(parent: CollectiveContext): Request {
  const agreement =
    unclaimed.get(parent)?.shift() ??
    parent.runtime.resilient.begin(parent.group, CallKind.Shrink, (call) => new Agreement(parent, call));
  return agreement.claim();
}

class Agreement implements Participant, Task {
  readonly #parent: CollectiveContext;
  readonly #call: ResilientCall;
  readonly #seat: Seat;
  readonly #proposals = new Map<number, number[]>();
  #coordinator = -1;
  /** The coordinator, or for the coordinator, the members that have yet to propose themselves. */
  #awaited = new Set<number>();
  #decision: number[] | undefined = undefined;
  #request: Request | undefined = undefined;
  #isSeatTaken = false;

  constructor(parent: CollectiveContext, call: ResilientCall) {
    this.#parent = parent;
    this.#call = call;
    this.#seat = parent.reserve(true);
    this.#advance();
  }

  claim(): Request {
    const request = Request.compound(this);
    this.#request = request;
    this.#settle();
    return request;
  }

  cancel(error: RdmaError): void {
    if (this.#request === undefined) return;
    unclaimed.set(this.#parent, [...(unclaimed.get(this.#parent) ?? []), this]);
    this.#complete(error);
  }

  describe(): string {
    const [awaited] = this.#awaited;
    return `a wait for rank ${this.#call.group.worldRankOf(awaited)}, to agree on the survivors`;
  }

  onMessage(from: number, type: Message, payload: Buffer): string | undefined {
    const numbers = decode(payload);
    if (this.#call.gone.has(from)) return undefined;
    if (type === Message.Proposal && numbers.length >= 2) {
      if (this.#decision !== undefined) this.#call.send(from, Message.Decision, encode(this.#decision));
      else {
        this.#proposals.set(from, numbers);
        if (from > this.#call.group.rank) this.#awaited.delete(from);
        this.#advance();
      }
      return undefined;
    }
    const ranks = numbers.filter((_, index) => index % DECISION_FIELDS === 0);
    const isOrdered = ranks.every((rank, index) => rank > (ranks[index - 1] ?? -1) && rank < this.#call.group.size);
    if (type !== Message.Decision || numbers.length % DECISION_FIELDS !== 0 || !isOrdered)
      return 'a malformed part of a shrink';
    this.#proposals.delete(from);
    if (this.#decision === undefined) this.#decide(numbers);
    return undefined;
  }

  onGone(member: number): void {
    this.#awaited.delete(member);
    if (this.#decision === undefined) this.#advance();
  }

  onClose(reason: RdmaError): void {
    this.#releaseSeat();
    this.#complete(reason);
  }

  #advance(): void {
    const call = this.#call;
    const { gone, group } = call;
    let coordinator = Math.max(this.#coordinator, 0);
    while (gone.has(coordinator)) coordinator++;
    const leads = coordinator === group.rank;
    if (coordinator !== this.#coordinator) {
      this.#coordinator = coordinator;
      const later = (): number[] => [...Array(group.size).keys()].slice(group.rank + 1);
      this.#awaited = new Set(
        leads ? later().filter((each) => !gone.has(each) && !this.#proposals.has(each)) : [coordinator],
      );
      const proposal = encode(this.#ownProposal());
      for (const member of this.#awaited) call.send(member, Message.Proposal, proposal);
      call.waitFor(this.#awaited);
    }
    if (leads && this.#awaited.size === 0) this.#decide(this.#choose());
  }

  #ownProposal(): number[] {
    return [this.#seat.context, this.#seat.area, ...this.#call.gone.keys()];
  }

  /** In their order, each rank that has lost none of those before it, and that none of them has lost. */
  #choose(): number[] {
    const { group } = this.#call;
    const chosen = new Set<number>();
    const lost = new Set<number>();
    const decision: number[] = [];
    for (let rank = group.rank; rank < group.size; rank++) {
      const proposal = rank === group.rank ? this.#ownProposal() : this.#proposals.get(rank);
      if (proposal === undefined || lost.has(rank)) continue;
      const [context, area, ...gone] = proposal;
      if (gone.some((each) => chosen.has(each))) continue;
      for (const each of gone) lost.add(each);
      chosen.add(rank);
      decision.push(rank, context, area);
    }
    return decision;
  }

  /** The members that have yet to propose themselves get it when they do. */
  #decide(decision: number[]): void {
    const payload = encode(decision);
    this.#decision = decision;
    this.#call.waitFor([]);
    for (const member of this.#proposals.keys()) this.#call.send(member, Message.Decision, payload);
    this.#proposals.clear();
    this.#settle();
  }

  #settle(): void {
    const decision = this.#decision;
    if (decision === undefined || this.#request === undefined) return;
    const { group } = this.#call;
    const seats = Array.from({ length: decision.length / DECISION_FIELDS }, (_, index) => {
      const [rank, context, area] = decision.slice(index * DECISION_FIELDS, (index + 1) * DECISION_FIELDS);
      return { worldRank: group.worldRankOf(rank), context, area };
    });
    const { worldRank } = this.#seat;
    try {
      if (!seats.some((seat) => seat.worldRank === worldRank)) {
        const message = `The survivors go on without rank ${worldRank}, since its link to one of them has ended. End this rank.`;
        throw new RdmaError('ERR_RANK_FAILED', message, { rank: worldRank });
      }
      this.#request.result = this.#parent.childOf(seats);
      this.#isSeatTaken = true;
      this.#complete(undefined);
    } catch (thrown) {
      this.#releaseSeat();
      this.#complete(toRdmaError(thrown));
    }
  }

  #releaseSeat(): void {
    if (!this.#isSeatTaken) this.#parent.release(this.#seat);
    this.#isSeatTaken = true;
  }

  #complete(error: RdmaError | undefined): void {
    const request = this.#request;
    this.#request = undefined;
    request?.complete(error);
  }
}
