import { RdmaError, toRdmaError } from '../../base/errors.js';
import { EMPTY_SPAN, Span } from '../../memory/span.js';
import type { Engine } from '../engine.js';
import type { Group } from '../group.js';
import { blankEnvelope, type Envelope } from '../link.js';
import { Receive } from '../receive.js';
import type { BufferRef, Step, Transfer } from './algorithms/schedule.js';
import type { Call } from './calls.js';
import { applyOperator, type Operator } from './operators.js';
import type { Plan } from './plan.js';
import type { Loan, ScratchLender } from './scratch.js';
import { describeMismatch } from './signature.js';

/** What a run needs of its communicator. */
export interface Host {
  readonly engine: Engine;
  readonly group: Group;
  readonly context: number;
  readonly lender: ScratchLender;
  /** Whether the caller may give this collective up. */
  isPatient(tag: number): boolean;
  /** Called once, outside any link's poll, and before `ended`. */
  failed(run: Run, error: RdmaError): void;
  ended(run: Run): void;
}

const MAX_COPIED = 64 * 1024;

/** A small send is over when `trySend` returns, so one envelope serves them all. */
const outgoing = blankEnvelope();

/** One collective under way. Callbacks only take note, and all the work is done in `#advance`. */
export class Run {
  readonly #host: Host;
  readonly #call: Call;
  readonly #resolve: () => void;
  readonly #reject: (error: RdmaError) => void;
  #loan: Loan | undefined = undefined;
  #scratch = EMPTY_SPAN;
  /** The round whose transfers have begun. */
  #round = -1;
  /** Transfers that have not ended: the round's, and the empty checks, which hold up only the end. */
  #transfers = 0;
  #checks = 0;
  #receives: Arrival[] = [];
  #check: Arrival | undefined = undefined;
  /** Each stops waiting for a send that has a copy of its bytes. */
  #releases: (() => void)[] | undefined = undefined;
  #ready: Step[] | undefined = undefined;
  #error: RdmaError | undefined = undefined;
  #reported = false;
  /** Whether `#advance` is running, is due, or must never run again. */
  #awake = true;

  constructor(
    host: Host,
    call: Call,
    readonly plan: Plan,
    readonly tag: number,
    resolve: () => void,
    reject: (error: RdmaError) => void,
  ) {
    this.#host = host;
    this.#call = call;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  start(): void {
    const { scratch, checkFrom, checkTo } = this.plan;
    this.#call.input.pin();
    this.#call.output.pin();
    try {
      if (this.#error === undefined && scratch > 0) {
        this.#loan = this.#host.lender.borrow(scratch * this.#call.type.bytes);
        this.#scratch = this.#loan.span;
      }
      if (this.#error === undefined && checkFrom !== undefined) this.#check = this.#receive(checkFrom);
      if (this.#error === undefined && checkTo !== undefined) this.#send(checkTo);
    } catch (thrown) {
      this.#error ??= toRdmaError(thrown);
    }
    this.#advance();
  }

  /** It rejects once its transfers have ended. */
  abort(error: RdmaError): void {
    this.#error ??= error;
    this.#wake();
  }

  /** Returns the room for a message, or throws if its sender is in a different collective. */
  accept(transfer: Transfer, envelope: Envelope): Span {
    const { signature, count = transfer.count } = this.#call;
    const span = this.#spanOf(transfer.ref, transfer.count);
    if (envelope.signature === signature && envelope.count === count && envelope.bytes === span.bytes) return span;
    const ours = { rank: this.#host.group.rank, signature, count };
    const theirs = { rank: transfer.peer, signature: envelope.signature, count: envelope.count };
    throw new RdmaError('ERR_MISMATCH', describeMismatch(ours, theirs), { rank: envelope.peer });
  }

  transferEnded(transfer: Transfer, error: RdmaError | undefined): void {
    if (this.#isCheck(transfer)) this.#checks--;
    else this.#transfers--;
    if (error !== undefined) this.#error ??= error;
    else if (transfer.onArrival !== undefined) {
      this.#ready ??= [];
      this.#ready.push(transfer.onArrival);
    } else if (this.#transfers > 0) return;
    this.#wake();
  }

  #wake(): void {
    if (this.#awake) return;
    this.#awake = true;
    this.#host.engine.defer(() => this.#advance());
  }

  #advance(): void {
    try {
      this.#work();
    } catch (thrown) {
      this.#error ??= toRdmaError(thrown);
    }
    if (this.#error !== undefined && !this.#reported) this.#giveUp(this.#error);
    // With no transfer of a round left, `#work` has run out of rounds or has failed.
    if (this.#transfers + this.#checks === 0) this.#settle();
    else this.#awake = false;
  }

  #work(): void {
    const { rounds } = this.plan;
    while (this.#error === undefined && this.#round < rounds.length) {
      if (this.#loan !== undefined) this.#host.lender.requireIntact(this.#loan);
      const ready = this.#ready;
      if (ready !== undefined) {
        this.#ready = undefined;
        for (const step of ready) this.#perform(step);
        continue;
      }
      if (this.#transfers > 0) return;
      if (this.#round >= 0) for (const step of rounds[this.#round].steps) this.#perform(step);
      if (++this.#round === rounds.length) return;
      const { sends, receives } = rounds[this.#round];
      // Sends go first: a peer is waiting for them, and nothing arrives before the next poll.
      for (const transfer of sends) this.#send(transfer);
      this.#receives = receives.map((transfer) => this.#receive(transfer));
    }
  }

  #send(transfer: Transfer): void {
    const { engine, group } = this.#host;
    const span = this.#spanOf(transfer.ref, transfer.count);
    outgoing.peer = group.worldRankOf(transfer.peer);
    outgoing.context = group.contextOf(transfer.peer) + 1;
    outgoing.tag = this.tag;
    outgoing.bytes = span.bytes;
    outgoing.signature = this.#call.signature;
    outgoing.count = this.#call.count ?? transfer.count;
    if (engine.trySend(outgoing, span.base, span.offset)) return;
    this.#begin(transfer);
    if (span.bytes <= MAX_COPIED && this.#host.isPatient(this.tag)) this.#sendCopy(transfer, { ...outgoing }, span);
    else engine.send({ ...outgoing }, span, (error) => this.transferEnded(transfer, error));
  }

  /** Giving up then needs nothing of a peer that is busy. Until then we wait, since the peer may need us to fetch it. */
  #sendCopy(transfer: Transfer, envelope: Envelope, span: Span): void {
    let ended = false;
    let disown: (() => void) | undefined;
    const end = (error?: RdmaError): void => {
      if (ended) return;
      ended = true;
      disown?.();
      this.transferEnded(transfer, error);
    };
    this.#releases ??= [];
    this.#releases.push(end);
    const copy = Span.of('copy', Buffer.allocUnsafe(span.bytes));
    copy.fill(span);
    disown = this.#host.engine.send(envelope, copy, end);
  }

  #receive(transfer: Transfer): Arrival {
    const { engine, group, context } = this.#host;
    const arrival = new Arrival(this, transfer, group.worldRankOf(transfer.peer), context);
    this.#begin(transfer);
    engine.receive(arrival);
    return arrival;
  }

  #begin(transfer: Transfer): void {
    if (this.#isCheck(transfer)) this.#checks++;
    else this.#transfers++;
  }

  #isCheck(transfer: Transfer): boolean {
    return transfer === this.plan.checkFrom || transfer === this.plan.checkTo;
  }

  #perform({ to, left, right, count }: Step): void {
    if (count === 0) return;
    const target = this.#spanOf(to, count);
    const source = this.#spanOf(left, count);
    if (right !== undefined) {
      const { operator, type } = this.#call;
      applyOperator(operator as Operator, type, target, source, this.#spanOf(right, count), this.#host.engine.rank);
    } else if (target.base !== source.base || target.offset !== source.offset) target.fill(source);
  }

  #spanOf({ buffer, offset }: BufferRef, count: number): Span {
    const { input, output, type } = this.#call;
    const whole = buffer === 'input' ? input : buffer === 'output' ? output : this.#scratch;
    const bytes = count * type.bytes;
    return bytes === whole.bytes ? whole : whole.slice(offset * type.bytes, bytes);
  }

  /** Receives that have matched end by themselves. So do sends, since their receivers are told to drop them. */
  #giveUp(error: RdmaError): void {
    this.#reported = true;
    for (const arrival of this.#receives.concat(this.#check ?? [])) this.#host.engine.cancel(arrival, error);
    for (const release of this.#releases ?? []) release();
    this.#host.failed(this, error);
  }

  #settle(): void {
    this.#call.input.unpin();
    this.#call.output.unpin();
    if (this.#loan !== undefined) this.#host.lender.giveBack(this.#loan);
    this.#host.ended(this);
    if (this.#error === undefined) this.#resolve();
    else this.#reject(this.#error);
  }
}

class Arrival extends Receive {
  readonly #run: Run;
  readonly #transfer: Transfer;

  constructor(run: Run, transfer: Transfer, worldRank: number, context: number) {
    super(worldRank, context, run.tag);
    this.#run = run;
    this.#transfer = transfer;
  }

  accept(envelope: Envelope): Span {
    return this.#run.accept(this.#transfer, envelope);
  }

  complete(): void {
    this.#run.transferEnded(this.#transfer, undefined);
  }

  fail(error: RdmaError): void {
    this.#run.transferEnded(this.#transfer, error);
  }
}
