import { hasCode, type RdmaError, rejection, toRdmaError } from '../base/errors.js';
import type { ListNode } from '../base/list.js';
import { afterTurn, mustYield } from '../base/progress.js';
import type { MrRef, Registrar } from './registrar.js';
import { RECEIVE } from './work-requests.js';

export interface Atomic {
  readonly compareOrAdd: bigint;
  readonly swap: bigint;
  /** The operation's buffer, in which the NIC leaves the old value. */
  readonly old: BigInt64Array;
}

/** Settles a caller's promise: with a receive's size, an atomic's old value, nothing, or a `rejection`. */
export type Resolve = (result: number | bigint | undefined | Promise<never>) => void;

/** A transfer of one buffer, from its call until the NIC is done with it. */
export class Operation implements ListNode<Operation> {
  /** The bytes posted so far, or for a receive the bytes that have arrived. */
  progress = 0;
  /** The number of its last work request in the send queue. */
  lastRequest = 0;
  /** Whether the NIC has had any of it, after which it cannot be withdrawn. */
  posted = false;
  prev: Operation | undefined = undefined;
  next: Operation | undefined = undefined;
  signal: AbortSignal | undefined = undefined;
  /** While it is pending with a timeout or a signal. */
  stopWatching: (() => void) | undefined = undefined;

  constructor(
    readonly ref: MrRef,
    readonly resolve: Resolve,
    readonly opcode: number,
    readonly remoteAddress: number = 0,
    readonly rkey: number = 0,
    readonly atomic: Atomic | undefined = undefined,
  ) {}

  /**
   * Makes its buffer reachable. If the memlock limit refuses while earlier operations hold memory, it waits for them.
   * On any other failure it rejects, and has not touched the queue pair.
   */
  prepare(registrar: Registrar, inlineBytes: number, othersInFlight: boolean): 'ready' | 'later' | 'rejected' {
    try {
      registrar.acquire(this.ref, inlineBytes);
      return 'ready';
    } catch (thrown) {
      if (othersInFlight && hasCode(thrown, 'ERR_MEMLOCK')) return 'later';
      this.abandon(registrar, toRdmaError(thrown));
      return 'rejected';
    }
  }

  finish(registrar: Registrar): void {
    this.#unwatch();
    const error = registrar.release(this.ref, this.progress);
    if (error !== undefined) this.resolve(rejection(error));
    else this.resolve(this.opcode === RECEIVE ? this.progress : this.atomic?.old[0]);
  }

  /** Rejects the operation with `reject(error)`. The NIC must be unable to touch its buffer by now. */
  abandon(registrar: Registrar, error: RdmaError, reject: (error: RdmaError) => Promise<never> = rejection): void {
    this.#unwatch();
    registrar.release(this.ref, 0);
    // No poll has counted this against the yield budget.
    this.resolve(mustYield() ? afterTurn().then(() => reject(error)) : reject(error));
  }

  #unwatch(): void {
    this.stopWatching?.();
    this.stopWatching = undefined;
  }
}
