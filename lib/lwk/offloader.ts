import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { closedError, native, RdmaError, toRdmaError, withCallerStack } from '../base/errors.js';
import { Watcher } from '../base/event-loop.js';
import { List, type ListNode } from '../base/list.js';
import { SETTLED } from '../base/progress.js';
import type { NativeContext } from '../verbs/addon.js';
import { lwkAddon, type NativePartition, type NativeProxy } from './addon.js';
import { UnmapQueue } from './unmap-queue.js';

/** What the proxy can do: native/lwk/offloaded_calls.cc. Each takes an address and a size, then what is listed. */
const CALLS = {
  nothing: 0,
  /** Over the LWK's range; takes the partition's size, and answers with the address of its mapping. */
  mmap: 1,
  /** Takes the access flags and the address for the NIC, and answers with a handle, the lkey and the rkey. */
  ibv_reg_mr: 2,
  /** The address is the handle. */
  ibv_dereg_mr: 3,
  /** Of a path; takes the flags and the mode. */
  open: 4,
  /** These take the descriptor, and a position or -1. */
  read: 5,
  write: 6,
  close: 7,
} as const;

export type Request = readonly [
  call: keyof typeof CALLS,
  address: number,
  bytes: number,
  first?: number,
  second?: number,
];

export type Answer = readonly [number, number, number];

/** How the steps of one file call learn that it has timed out or was aborted. */
export class Cancellation {
  /** Set by a step while it is queued, and so can still be withdrawn. */
  withdraw: ((error: RdmaError) => void) | undefined = undefined;
  /** Whether any step has gone to the proxy. */
  reachedProxy = false;
  error: RdmaError | undefined = undefined;

  cancel(error: RdmaError): void {
    this.error = error;
    this.withdraw?.(error);
  }

  throwIfCancelled(): void {
    if (this.error !== undefined) throw this.error;
  }
}

/** The proxy has one thread more, so that a registration never waits behind a file. */
export const MAX_IN_FLIGHT = 4;
const WAIT = 1;
const CLEAR_ALL = 2;

export interface OffloadCounters {
  /** Calls that went to the proxy. */
  offloads: number;
  /** Merged ranges of unmapped addresses that those calls carried. */
  piggybackedRanges: number;
  /** How often the unmap queue overflowed, so that the proxy forgot everything. */
  unmapOverflows: number;
}

interface PendingCall extends ListNode<PendingCall> {
  readonly cancellation: Cancellation | undefined;
  readonly request: Request;
  resolve(answer: Answer): void;
  reject(error: RdmaError): void;
}

/**
 * The program's end of the delegator, and the proxy's lifetime. Every call takes along the unmaps made before it.
 * A call that rejects because the proxy has ended does so only once the proxy can no longer touch memory.
 */
export class Offloader {
  readonly pid: number;
  readonly unmaps = new UnmapQueue();
  readonly counters: OffloadCounters = { offloads: 0, piggybackedRanges: 0, unmapOverflows: 0 };
  /** Resolves once the proxy has ended and was reaped. */
  readonly ended: Promise<void>;
  /** Called once, and never from inside a call, if the proxy ends unasked. */
  onDeath: (error: RdmaError) => void = () => {};

  readonly #partition: NativePartition;
  readonly #proxy: NativeProxy;
  readonly #answers: Watcher;
  readonly #exit: Watcher;
  readonly #message = new Float64Array(7);
  readonly #inFlight = new Map<number, PendingCall>();
  readonly #queued = new List<PendingCall>();
  #ids = 0;
  #awaited = true;
  #end: RdmaError | undefined;
  #unreportedDeath: RdmaError | undefined;
  #onEnded: () => void = () => {};

  constructor(partition: NativePartition, context: NativeContext | undefined) {
    this.#partition = partition;
    this.#proxy = native(() => new (lwkAddon().Proxy)(partition, MAX_IN_FLIGHT + 1, context));
    this.pid = this.#proxy.pid;
    this.ended = new Promise((resolve) => {
      this.#onEnded = resolve;
    });
    let answers: Watcher | undefined;
    try {
      answers = new Watcher(partition.fd, () => this.#collect());
      this.#exit = new Watcher(this.#proxy.exitFd, () => this.#onExit());
    } catch (thrown) {
      answers?.close();
      this.#proxy.close();
      throw toRdmaError(thrown);
    }
    this.#answers = answers;
  }

  get alive(): boolean {
    return this.#end === undefined;
  }

  requireAlive(): void {
    if (this.#end !== undefined) throw withCallerStack(this.#end);
  }

  /** Blocks this thread until the answer is here. */
  callSync(request: Request): Answer {
    this.#send(request, WAIT);
    const answer = this.#answerTo(request);
    if (answer instanceof RdmaError) throw answer;
    return answer;
  }

  /** With `cancellation`, the request can be withdrawn until it is sent. */
  call(request: Request, cancellation?: Cancellation): Promise<Answer> {
    return new Promise((resolve, reject) => {
      this.requireAlive();
      cancellation?.throwIfCancelled();
      const pending: PendingCall = { request, cancellation, resolve, reject, prev: undefined, next: undefined };
      this.#queued.push(pending);
      if (cancellation !== undefined) {
        cancellation.withdraw = (error) => {
          if (this.#queued.remove(pending)) reject(error);
        };
      }
      this.#sendQueued();
    });
  }

  /** Calls in flight keep Node alive only while somebody waits for one. */
  setAwaited(awaited: boolean): void {
    this.#awaited = awaited;
    this.#updateKeepAlive();
  }

  stop(): void {
    this.#finish(closedError('LWK'));
  }

  /** Treats the proxy as dead, and makes sure that it is. */
  abandon(): void {
    if (!this.alive) return;
    const error = new RdmaError(
      'ERR_PROXY_DIED',
      `The LWK's proxy (process ${this.pid}) has died, so the LWK and its device are closed. The kernel's log says ` +
        'whether it ran out of memory. Open the device and boot the LWK again.',
    );
    this.#finish(error);
    this.#unreportedDeath = error;
    // Not at the next turn: the device must be closed before a caller that awaits this error goes on.
    SETTLED.then(() => this.#reportDeath());
  }

  #reportDeath(): void {
    const error = this.#unreportedDeath;
    this.#unreportedDeath = undefined;
    if (error !== undefined) this.onDeath(error);
  }

  #send([call, address, bytes, first = 0, second = 0]: Request, flags: number): number {
    this.requireAlive();
    const { unmaps, counters } = this;
    const id = ++this.#ids;
    this.#message.set([id, CALLS[call], address, bytes, first, second, 0]);
    const allFlags = unmaps.overflowed ? flags | CLEAR_ALL : flags;
    if (!native(() => this.#partition.call(this.#message, unmaps.bounds, unmaps.length, allFlags))) this.abandon();
    this.requireAlive();
    counters.offloads++;
    counters.piggybackedRanges += unmaps.length;
    if (unmaps.overflowed) counters.unmapOverflows++;
    unmaps.clear();
    return id;
  }

  #answerTo([verb]: Request): Answer | RdmaError {
    const [, errno, first, second, third] = this.#message;
    if (errno === 0) return [first, second, third];
    const [name, text] = getSystemErrorMap().get(-errno) ?? [`errno ${errno}`, 'unknown error'];
    return new RdmaError('ERR_SYSTEM', `The offloaded ${verb} failed: ${text} (${name})`, { errno, verb });
  }

  #sendQueued(): void {
    while (this.alive && this.#queued.length > 0 && this.#inFlight.size < MAX_IN_FLIGHT) {
      const pending = this.#queued.shift() as PendingCall;
      try {
        this.#inFlight.set(this.#send(pending.request, 0), pending);
        if (pending.cancellation !== undefined) pending.cancellation.reachedProxy = true;
      } catch (thrown) {
        pending.reject(toRdmaError(thrown));
      }
    }
    this.#updateKeepAlive();
  }

  #updateKeepAlive(): void {
    if (this.alive) this.#exit.keepAlive(this.#awaited && this.#inFlight.size > 0);
  }

  #collect(): void {
    let errno = this.#partition.collect(this.#message);
    for (; errno === 0; errno = this.#partition.collect(this.#message)) {
      const pending = this.#inFlight.get(this.#message[0]) as PendingCall;
      this.#inFlight.delete(this.#message[0]);
      const answer = this.#answerTo(pending.request);
      if (answer instanceof RdmaError) pending.reject(answer);
      else pending.resolve(answer);
    }
    if (errno === constants.errno.EAGAIN) this.#sendQueued();
    else this.abandon();
  }

  #finish(error: RdmaError): void {
    if (!this.alive) return;
    this.#end = error;
    this.#answers.close();
    this.#proxy.kill();
    this.#exit.keepAlive(true);
  }

  #onExit(): void {
    this.abandon();
    this.#exit.close();
    this.#proxy.close();
    for (const pending of [...this.#inFlight.values(), ...this.#queued.drain()]) pending.reject(this.#end as RdmaError);
    this.#inFlight.clear();
    this.#onEnded();
    // A blocking call serves this watcher, but runs no microtask.
    this.#reportDeath();
  }
}
