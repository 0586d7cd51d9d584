import type { Deadline } from '../../base/deadline.js';
import { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import type { Done } from '../link.js';
import { describePending } from '../pending.js';
import type { Recall, Route, Step } from './route.js';

/** What an access needs of its window. */
export interface Ledger {
  /** Why no step may go to this rank of the world, if that is so. */
  obstacle(peer: number): RdmaError | undefined;
  /** Nothing of it is under way any more. That can be after it has rejected. */
  ended(access: Access): void;
}

/** One put, get or atomic, taken step by step. */
export class Access {
  #stepBytes = 0;
  #progress = 0;
  #recall: Recall | undefined = undefined;
  #reason: RdmaError | undefined = undefined;
  #settled = false;
  #stopWatching: (() => void) | undefined = undefined;

  constructor(
    readonly ledger: Ledger,
    /** How many accesses its window had before it. */
    readonly number: number,
    readonly peer: number,
    readonly route: Route,
    readonly whole: Step,
    readonly settle: Done,
  ) {}

  start(engine: Engine, deadline: Deadline | undefined): void {
    this.#stepBytes = this.route.stepBytes(deadline !== undefined);
    this.#stopWatching = deadline?.watch(
      () => describePending(engine),
      ({ code, message, cause }) => this.giveUp(new RdmaError(code, message, { cause, rank: this.peer })),
    );
    this.whole.span.pin();
    this.#advance();
  }

  /** If the last step cannot be recalled and succeeds, so does the access. */
  giveUp(reason: RdmaError): void {
    this.#reason ??= reason;
    if (this.#recall?.(reason)) this.#settle(this.#reason);
  }

  #advance(): void {
    const { kind, offset, span, operand, desired } = this.whole;
    const from = this.#progress;
    const bytes = Math.min(span.bytes - from, this.#stepBytes);
    const obstacle = this.#reason ?? this.ledger.obstacle(this.peer);
    if (obstacle !== undefined || bytes === 0) {
      this.#end(obstacle);
      return;
    }
    const step = { kind, offset: offset + from, span: span.slice(from, bytes), operand, desired };
    const recall = this.route.start(step, (error) => {
      this.#progress += bytes;
      if (error !== undefined) this.#end(this.#reason ?? error);
      else if (this.#progress === span.bytes) this.#end(undefined);
      else this.#advance();
    });
    if (this.#progress === from) this.#recall = recall;
  }

  #end(error: RdmaError | undefined): void {
    this.#recall = undefined;
    this.#settle(error);
    this.ledger.ended(this);
  }

  #settle(error: RdmaError | undefined): void {
    if (this.#settled) return;
    this.#settled = true;
    this.#stopWatching?.();
    this.whole.span.unpin();
    this.settle(error);
  }
}
