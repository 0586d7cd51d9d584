import { hasCode, type RdmaError, toRdmaError } from '../base/errors.js';
import type { ListNode } from '../base/list.js';
import type { MrRef, Registrar } from './registrar.js';

export type Operands = readonly [compareOrAdd: bigint, swap: bigint];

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
    readonly resolve: (bytes: number) => void,
    readonly reject: (error: RdmaError) => void,
    readonly opcode: number,
    readonly remoteAddress: number = 0,
    readonly rkey: number = 0,
    readonly operands: Operands | undefined = undefined,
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
    if (error === undefined) this.resolve(this.progress);
    else this.reject(error);
  }

  /** Only once the NIC cannot touch the buffer any more. */
  abandon(registrar: Registrar, error: RdmaError): void {
    this.#unwatch();
    registrar.release(this.ref, 0);
    this.reject(error);
  }

  #unwatch(): void {
    this.stopWatching?.();
    this.stopWatching = undefined;
  }
}
