// How a user's call waits for its request: by a promise, or by blocking.
//
// A request that has ended at once costs a resolved promise. Otherwise the call returns a promise whose reaction polls
// for a moment, which costs no closure and is enough for a peer that answers promptly. Only a call that outlasts that is
// suspended, and the progress loop polls or sleeps for it.
import type { Deadline } from '../../base/deadline.js';
import { RdmaError, rejection, withCallerStack } from '../../base/errors.js';
import { now } from '../../base/event-loop.js';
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
import type { Meter } from './meters.js';
import { describeRequest, list, MAX_LISTED, withUnexpected } from './pending.js';
import { Kind, type Parent, type Request } from './request.js';

const MAX_PENDING = 2 ** 22;
/** Up to this size, two readings of the clock would show in a call's time. It is timed only if it is suspended. */
const MAX_UNTIMED_BYTES = 64 * 1024;

/** A call that has not ended. */
export interface PendingCall {
  /** The method, without `Sync`. */
  operation: string;
  /** What it waits for, in words, by the ranks of the world. */
  description: string;
  /** How long it has been pending. */
  waitMs: number;
}

/** What a receive found. From `null`, it is `{ from: null, tag: 0, bytes: 0, count: 0 }`. */
export interface Status<From extends number | null = number> {
  /** The sender's rank in this communicator. */
  from: From;
  /** The tag that it was sent with. */
  tag: number;
  /** The message's size, which may be less than the buffer's. */
  bytes: number;
  /** In elements of the array, or in bytes where there is none. */
  count: number;
}

function resultOf({ group, peer, tag, bytes, elementBytes, result }: Request): unknown {
  if (group === undefined) return result;
  return { from: group.rankOf(peer), tag, bytes, count: Math.floor(bytes / elementBytes) } satisfies Status;
}

function addToMeter({ meter, group, kind, error, bytes, waitingSince }: Request): void {
  if (group !== undefined && kind !== Kind.Probe && error === undefined) (meter as Meter).bytes += bytes;
  if (waitingSince !== 0) (meter as Meter).waitMs += now() - waitingSince;
}

/** Releases a request that has ended, and returns its result or throws its error. */
function take(request: Request): unknown {
  const { error } = request;
  addToMeter(request);
  const result = error === undefined ? resultOf(request) : undefined;
  request.release();
  if (error !== undefined) throw withCallerStack(error);
  return result;
}

/** What to resolve the pending promise of a failed call with. */
function failure(error: RdmaError): Promise<never> {
  return mustYield() ? afterTurn().then(() => rejection(error)) : rejection(error);
}

/** Its methods take a request that has been started, and has no parent, and the meter that has counted its call. */
export class Calls implements Parent {
  /** How many of the pending calls have a timeout or a signal. */
  withDeadline = 0;
  /** Whether one of them is a blocking call. */
  isBlocked = false;
  /** Called before a blocking call waits. */
  onBlock: ((request: Request, hasDeadline: boolean) => void) | undefined = undefined;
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

  promise<T>(request: Request, deadline: Deadline | undefined, meter: Meter): Promise<T> {
    request.meter = meter;
    request.waitingSince = 0;
    if (request.isDone) {
      if (request.error === undefined) return resolved(take(request) as T);
      return rejected(withCallerStack(request.error));
    }
    this.#engine.calls.push(request.callNode);
    if (deadline !== undefined || this.#spinning !== undefined) return this.#suspend(request, deadline) as Promise<T>;
    if (request.task !== undefined || request.span.bytes > MAX_UNTIMED_BYTES) request.waitingSince = now();
    this.#spinning = request;
    return SETTLED.then(this.#spin) as Promise<T>;
  }

  block<T>(request: Request, deadline: Deadline | undefined, meter: Meter): T {
    const engine = this.#engine;
    request.meter = meter;
    request.waitingSince = request.isDone ? 0 : now();
    if (!request.isDone) {
      const stop = deadline === undefined ? undefined : this.#watch(request, deadline);
      engine.calls.push(request.callNode);
      this.isBlocked = true;
      this.onBlock?.(request, deadline !== undefined);
      block(engine, request);
      this.isBlocked = false;
      engine.calls.remove(request.callNode);
      stop?.();
      markUsed(engine);
    }
    serveIfDue(engine);
    return take(request) as T;
  }

  /** For the error of a wait that is given up. */
  describePending(): string {
    const listed = list(...this.#firstPending(MAX_LISTED)) || 'nothing else';
    return withUnexpected(this.#engine, `Pending on rank ${this.#engine.rank}: ${listed}.`);
  }

  /** For a job that hangs. It follows the words `rank 3`. */
  summary(): string {
    const describe = (request: Request): string => `${request.meter?.operation} (${describeRequest(request)})`;
    return withUnexpected(this.#engine, `waits in ${list(...this.#firstPending(MAX_LISTED), describe)}.`);
  }

  pending(): PendingCall[] {
    const time = now();
    return this.#firstPending(MAX_PENDING)[0].map((request) => ({
      operation: (request.meter as Meter).operation,
      description: describeRequest(request),
      waitMs: request.waitingSince === 0 ? 0 : time - request.waitingSince,
    }));
  }

  /** Calls `cancel` when the deadline comes, until the returned function is called. */
  watch(deadline: Deadline, cancel: (error: RdmaError) => void, poll?: () => void): () => void {
    const stop = deadline.watch(() => this.describePending(), cancel, poll);
    this.withDeadline++;
    return () => {
      this.withDeadline--;
      stop();
    };
  }

  /** And how many there are. */
  #firstPending(most: number): [Request[], number] {
    const { calls } = this.#engine;
    // The spinning call stays in the list until its reaction runs, even if it has ended.
    const ended = this.#spinning?.isDone === true ? 1 : 0;
    return [
      calls.toArray(most + ended).flatMap(({ request }) => (request.isDone ? [] : request)),
      calls.length - ended,
    ];
  }

  onChildDone(request: Request): void {
    const resolve = request.resolve as (result: unknown) => void;
    this.#engine.calls.remove(request.callNode);
    addToMeter(request);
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
    if (request.error === undefined) return withinBudget(take(request));
    addToMeter(request);
    return failure(request.error);
  };

  #suspend(request: Request, deadline: Deadline | undefined): Promise<unknown> {
    request.parent = this;
    request.waitingSince ||= now();
    if (deadline !== undefined) request.stopDeadline = this.#watch(request, deadline);
    wake(this.#engine);
    return new Promise((resolve) => {
      request.resolve = resolve;
    });
  }

  #watch(request: Request, deadline: Deadline): () => void {
    return this.watch(
      deadline,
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
