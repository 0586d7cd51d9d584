import { RdmaError } from '../../base/errors.js';
import { Kind, type Parent, Request, type Task } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import { PendingOperation } from './packets.js';
import { MappedRoute, NicRoute, type Route, type Step, sendsData } from './routes.js';

/** What an access needs of its window. */
export interface AccessOwner {
  readonly runtime: Runtime;
  /** Why no step may go to this rank of the world, if that is so. */
  errorFor(peer: number): RdmaError | undefined;
  /** Nothing of it is under way any more. That can be after its request has failed. */
  ended(access: Access): void;
}

/** One put, get or atomic, taken step by step. Its request's result is the target's rank in the window. */
export class Access implements Task, Parent {
  readonly request: Request = Request.compound(this);
  #stepBytes = 0;
  /** The bytes whose steps have been started. */
  #started = 0;
  #step: Request | undefined = undefined;
  /** Why it was cancelled. */
  #reason: RdmaError | undefined = undefined;
  #completed = false;

  constructor(
    readonly owner: AccessOwner,
    /** How many accesses its window had before it. */
    readonly number: number,
    readonly peer: number,
    readonly route: Route,
    readonly whole: Step,
  ) {}

  get isLocal(): boolean {
    return this.route instanceof MappedRoute;
  }

  get isOnNic(): boolean {
    return this.#step?.kind === Kind.Rma;
  }

  start(hasDeadline: boolean): void {
    this.#stepBytes = this.route.stepBytes(hasDeadline);
    this.whole.span.pin();
    // A NIC that refuses a key ends the connection, so any news that the window has closed must be read first.
    if (this.route instanceof NicRoute) this.owner.runtime.engine.progress();
    this.#advance();
  }

  cancel({ code, message, cause }: RdmaError): void {
    this.abort(new RdmaError(code, message, { cause, rank: this.peer }));
  }

  /** A NIC's step cannot be recalled. If it was the last and succeeds, so does the access. */
  abort(reason: RdmaError): void {
    this.#reason ??= reason;
    const step = this.#step;
    if (step?.kind === Kind.Rma) this.owner.runtime.canceller.cancel(step, reason);
    else {
      if (step?.transfer instanceof PendingOperation) step.transfer.into = undefined;
      this.#complete(this.#reason);
    }
  }

  describe(): string {
    const { kind, span } = this.whole;
    return `${span.bytes} bytes on their way ${sendsData(kind) ? 'to' : 'from'} rank ${this.peer}, for a window`;
  }

  onChildDone({ error }: Request): void {
    this.#step = undefined;
    if (error !== undefined) this.#end(this.#reason ?? error);
    else if (this.#started === this.whole.span.bytes) this.#end(undefined);
    else this.owner.runtime.engine.defer(() => this.#advance());
  }

  #advance(): void {
    const { kind, offset, span, operand, desired } = this.whole;
    const from = this.#started;
    const bytes = Math.min(span.bytes - from, this.#stepBytes);
    const error = this.#reason ?? this.owner.errorFor(this.peer);
    if (error !== undefined || bytes === 0) {
      this.#end(error);
      return;
    }
    this.#started += bytes;
    this.#step = this.route.start({ kind, offset: offset + from, span: span.slice(from, bytes), operand, desired });
    this.#step.reportTo(this);
  }

  #end(error: RdmaError | undefined): void {
    this.#complete(error);
    this.owner.ended(this);
  }

  #complete(error: RdmaError | undefined): void {
    if (this.#completed) return;
    this.#completed = true;
    this.whole.span.unpin();
    this.request.complete(error);
  }
}
