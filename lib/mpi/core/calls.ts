// How a user's call waits for its request: by a promise, or by blocking.
//
// A request that has ended at once costs a resolved promise. Otherwise the call returns a promise whose reaction polls
// for a moment, which costs no closure and is enough for a peer that answers promptly. Only a call that outlasts that is
// suspended, and the progress loop polls or sleeps for it.
import type { Deadline } from '../../base/deadline.js';
import { RdmaError, rejection, withCallerStack } from '../../base/errors.js';
import {
  afterTurn,
  block,
  markUsed,
  mustYield,
  rejected,
  resolved,
  SETTLED,
  serveIfDue,
  spin,
  wake,
  withinBudget,
} from '../../base/progress.js';
import type { Canceller } from './cancel.js';
import type { Engine } from './engine.js';
import { describePending, MAX_LISTED } from './pending.js';
import type { Parent, Request } from './request.js';

const MAX_PENDING = 2 ** 22;

/** What a receive found. From `null`, it is `{ from: null, tag: 0, bytes: 0, count: 0 }`. */
export interface Status<From extends number | null = number> {
  from: From;
  tag: number;
  bytes: number;
  /** In elements of the array, or in bytes where there is none. */
  count: number;
}

function resultOf({ group, peer, tag, bytes, elementBytes, result }: Request): unknown {
  if (group === undefined) return result;
  return { from: group.rankOf(peer), tag, bytes, count: Math.floor(bytes / elementBytes) } satisfies Status;
}

/** Releases a request that has ended, and returns its result or throws its error. */
function take(request: Request): unknown {
  const { error } = request;
  const result = error === undefined ? resultOf(request) : undefined;
  request.release();
  if (error !== undefined) throw withCallerStack(error);
  return result;
}

/** What to resolve the pending promise of a failed call with. */
function failure(error: RdmaError): Promise<never> {
  return mustYield() ? afterTurn().then(() => rejection(error)) : rejection(error);
}

/** Its methods take a request that has been started, and has no parent. */
export class Calls implements Parent {
  readonly #engine: Engine;
  readonly #canceller: Canceller;
  /** The one call whose reaction has yet to run. */
  #spinning: Request | undefined = undefined;

  constructor(engine: Engine, canceller: Canceller) {
    this.#engine = engine;
    this.#canceller = canceller;
  }

  /** Before a call starts its request. */
  requireRoom(): void {
    if (this.#engine.calls.length >= MAX_PENDING) throw tooManyPending();
  }

  /** Before a blocking call starts its request. */
  requireMayBlock(caller: string): void {
    if (this.#engine.isInside) throw blockedInOperator(caller);
  }

  promise<T>(request: Request, deadline: Deadline | undefined): Promise<T> {
    if (request.isDone) {
      if (request.error === undefined) return resolved(take(request) as T);
      return rejected(withCallerStack(request.error));
    }
    this.#engine.calls.push(request.callNode);
    if (deadline !== undefined || this.#spinning !== undefined) return this.#suspend(request, deadline) as Promise<T>;
    this.#spinning = request;
    return SETTLED.then(this.#spin) as Promise<T>;
  }

  block<T>(request: Request, deadline: Deadline | undefined): T {
    const engine = this.#engine;
    if (!request.isDone) {
      const stop = deadline === undefined ? undefined : this.#watch(request, deadline);
      engine.calls.push(request.callNode);
      block(engine, request);
      engine.calls.remove(request.callNode);
      stop?.();
      markUsed(engine);
    }
    serveIfDue(engine);
    return take(request) as T;
  }

  describePending(): string {
    const { calls } = this.#engine;
    // The spinning call stays in the list until its reaction runs, even if it has ended.
    const ended = this.#spinning?.isDone === true ? 1 : 0;
    const first = calls.toArray(MAX_LISTED + ended).flatMap(({ request }) => (request.isDone ? [] : request));
    return describePending(this.#engine, first, calls.length - ended);
  }

  onChildDone(request: Request): void {
    const resolve = request.resolve as (result: unknown) => void;
    this.#engine.calls.remove(request.callNode);
    request.stopDeadline?.();
    request.resolve = undefined;
    request.stopDeadline = undefined;
    // The engine may be asleep, and keeping Node alive for this call.
    markUsed(this.#engine);
    resolve(request.error === undefined ? withinBudget(resultOf(request)) : failure(request.error));
  }

  readonly #spin = (): unknown => {
    const request = this.#spinning as Request;
    spin(this.#engine, request, this.#engine.pollsPerCall);
    this.#spinning = undefined;
    if (!request.isDone) return this.#suspend(request, undefined);
    this.#engine.calls.remove(request.callNode);
    markUsed(this.#engine);
    if (request.error !== undefined) return failure(request.error);
    return withinBudget(take(request));
  };

  #suspend(request: Request, deadline: Deadline | undefined): Promise<unknown> {
    request.parent = this;
    if (deadline !== undefined) request.stopDeadline = this.#watch(request, deadline);
    wake(this.#engine);
    return new Promise((resolve) => {
      request.resolve = resolve;
    });
  }

  #watch(request: Request, deadline: Deadline): () => void {
    return deadline.watch(
      () => this.describePending(),
      (error) => this.#canceller.cancel(request, error),
      request.task?.isLocal ? undefined : () => this.#engine.pollWhileNews(),
    );
  }
}

function tooManyPending(): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `${MAX_PENDING} calls are pending on this rank, which is the limit. Await some before starting more.`,
  );
}

function blockedInOperator(caller: string): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    `${caller} cannot block inside the function given as op, which runs in the middle of a collective. ` +
      'Communicate before the collective or after it.',
  );
}
