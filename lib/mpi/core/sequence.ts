// A call of several steps, written as a generator. Unlike an async function it needs no microtask, so it moves on under a
// blocking call too.
import { RdmaError, toRdmaError } from '../../base/errors.js';
import type { Canceller } from './cancel.js';
import type { Engine } from './engine.js';
import { nameOfPeer } from './pending.js';
import { Kind, NO_PARENT, type Parent, Request, type Task } from './request.js';

/** It yields requests that it has started, and is resumed when each has ended. The error of one that fails is thrown. */
export type Steps<T> = Generator<Request, T, void>;

interface Host {
  readonly engine: Engine;
  readonly canceller: Canceller;
}

export class Sequence implements Task, Parent {
  readonly #request: Request = Request.compound(this);
  #child: Request | undefined = undefined;
  /** Why it was cancelled. */
  #reason: RdmaError | undefined = undefined;

  private constructor(
    readonly host: Host,
    readonly purpose: string,
    readonly steps: Steps<unknown>,
    readonly abortsPeers: boolean,
  ) {}

  /**
   * `purpose` is for the list of what is pending. Once it is cancelled, so is each later step, which is how the other
   * ranks hear of it. With `abortsPeers` they get ERR_ABORTED, whatever our own error is.
   */
  static start(host: Host, purpose: string, steps: Steps<unknown>, abortsPeers: boolean = false): Request {
    const sequence = new Sequence(host, purpose, steps, abortsPeers);
    sequence.#resume(undefined);
    return sequence.#request;
  }

  cancel(error: RdmaError): void {
    this.#reason ??= error;
    const child = this.#child;
    if (child === undefined) return;
    if (child.kind === Kind.Wait) {
      child.parent = NO_PARENT;
      this.#resumeLater(this.#reason);
    } else this.host.canceller.cancel(child, this.abortsPeers ? asAborted(this.#reason) : this.#reason);
  }

  describe(): string {
    const child = this.#child;
    if (child?.task !== undefined) return child.task.describe(this.purpose);
    return `a wait${child === undefined ? '' : ` for ${nameOfPeer(child.peer)}`}, ${this.purpose}`;
  }

  onChildDone({ error }: Request): void {
    this.#resumeLater(error);
  }

  /** Through the deferred tasks, so that the active messages which came before a failure are handled first. */
  #resumeLater(error: RdmaError | undefined): void {
    this.#child = undefined;
    this.host.engine.defer(() => this.#resume(error));
  }

  #resume(error: RdmaError | undefined): void {
    let next: IteratorResult<Request, unknown>;
    try {
      next = error === undefined ? this.steps.next() : this.steps.throw((this.abortsPeers && this.#reason) || error);
    } catch (thrown) {
      this.#request.complete(toRdmaError(thrown));
      return;
    }
    if (next.done) {
      this.#request.result = next.value;
      this.#request.complete(undefined);
    } else {
      this.#child = next.value;
      this.#child.reportTo(this);
      if (this.#reason !== undefined) this.cancel(this.#reason);
    }
  }
}

export function asAborted({ message, cause }: RdmaError): RdmaError {
  return new RdmaError('ERR_ABORTED', message, { cause });
}
