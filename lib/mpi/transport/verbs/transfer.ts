// What the transport keeps for a request in flight. A buffer that does not fit its pin budget goes in fragments, one
// after another.
import type { RdmaError } from '../../../base/errors.js';
import type { Span } from '../../../memory/span.js';
import type { Mr } from '../../../verbs/mr.js';
import type { MrRef } from '../../../verbs/registrar.js';
import { COMPARE_SWAP, FETCH_ADD, RDMA_READ, RDMA_WRITE } from '../../../verbs/work-requests.js';
import type { Request } from '../../core/request.js';
import type { RmaOperation, TransportEndpoint } from '../transport.js';
import type { Claim, PinBudget, PinBudgets } from './pin-budgets.js';
import type { PendingQueue, RdmaAction } from './send-queue.js';

/** What the transfers with one peer share. */
export interface TransferContext {
  readonly endpoint: TransportEndpoint;
  readonly pending: PendingQueue;
  readonly budgets: PinBudgets;
  /** Whether the NIC must know a buffer that it writes by our own address. */
  readonly copiesByPointer: boolean;
}

/** A request's `transfer`. It holds at most one MR reference at a time. */
export abstract class Transfer implements Claim {
  /** From then on its request may be serving another call, and must not be touched. */
  hasEnded = false;
  protected ref: MrRef | undefined = undefined;

  constructor(
    protected readonly context: TransferContext,
    protected request: Request,
    protected budget: PinBudget,
    readonly byPointer: boolean,
  ) {
    request.transfer = this;
  }

  abstract get span(): Span;
  abstract grant(ref: MrRef): void;
  abstract refuse(error: RdmaError): void;

  uses(mr: Mr): boolean {
    return this.ref?.key === mr;
  }

  /** Only once the queue pair is destroyed. The core then fails the request. */
  abandon(): void {
    this.hasEnded = true;
    this.release(0);
  }

  /** The budget's `serve` must follow. */
  protected release(moved: number): RdmaError | undefined {
    const { ref } = this;
    this.ref = undefined;
    return ref === undefined ? undefined : this.budget.release(ref, moved);
  }

  protected finish(error: RdmaError | undefined): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.context.endpoint.finish(this.request, error);
  }
}

/** A transfer in which our own NIC works on a range of the peer's memory. */
export abstract class RdmaTransfer extends Transfer {
  /** How far into the request's span it has come, and where the peer's range ends in that. */
  protected offset = 0;
  protected end = 0;
  readonly #action: RdmaAction;
  #rkey = 0;
  /** Of the byte at `offset`. */
  #remoteAddress = 0;

  constructor(context: TransferContext, request: Request, action: RdmaAction) {
    const { budgets, copiesByPointer } = context;
    const writes = action.opcode === RDMA_WRITE;
    super(context, request, writes ? budgets.sources : budgets.sinks, !writes && copiesByPointer);
    this.#action = action;
  }

  get span(): Span {
    return this.request.span.slice(this.offset, this.end - this.offset);
  }

  /** Goes on from `offset` with a range of the peer's, which may be empty. */
  move(rkey: number, remoteAddress: number, bytes: number): void {
    this.#rkey = rkey;
    this.#remoteAddress = remoteAddress;
    this.end = this.offset + bytes;
    this.#advance(undefined);
  }

  /** The range has been moved, or cannot be. */
  protected abstract onMoved(error: RdmaError | undefined): void;

  grant(ref: MrRef): void {
    this.ref = ref;
    this.context.pending.addRdma({
      action: this.#action,
      ref,
      address: ref.address,
      remoteAddress: this.#remoteAddress,
      remaining: ref.bytes,
      outstanding: 0,
      lkey: (ref.key as Mr).lkey,
      rkey: this.#rkey,
      onDone: () => this.#onFragmentDone(ref.bytes),
    });
  }

  refuse(error: RdmaError): void {
    this.onMoved(error);
  }

  #onFragmentDone(bytes: number): void {
    this.offset += bytes;
    this.#remoteAddress += bytes;
    this.#advance(this.release(bytes));
    this.budget.serve();
  }

  #advance(error: RdmaError | undefined): void {
    if (error === undefined && this.offset < this.end) this.budget.claim(this);
    else this.onMoved(error);
  }
}

const OPCODES: Record<RmaOperation['kind'], number> = {
  put: RDMA_WRITE,
  get: RDMA_READ,
  fetchAdd: FETCH_ADD,
  compareSwap: COMPARE_SWAP,
};

/** An RMA operation, of which the peer's process hears nothing. */
export class RmaTransfer extends RdmaTransfer {
  static start(context: TransferContext, request: Request, operation: RmaOperation): void {
    const { kind, rkey, remoteAddress, operand, desired } = operation;
    const transfer = new RmaTransfer(context, request, { opcode: OPCODES[kind], operand, desired });
    transfer.move(rkey, remoteAddress, request.span.bytes);
  }

  protected onMoved(error: RdmaError | undefined): void {
    this.finish(error);
  }
}
