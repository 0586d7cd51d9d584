// What the transport keeps for a request in flight, and the pin budgets within which it registers the request's buffer.
// A buffer that does not fit its budget goes in fragments, one after another.
import { hasCode, type RdmaError, toRdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import { GiB, KiB, MiB } from '../../../base/size.js';
import type { Span } from '../../../memory/span.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
import { readMemlock } from '../../../verbs/memlock.js';
import type { Mr } from '../../../verbs/mr.js';
import type { Direction, MrRef, Registrar } from '../../../verbs/registrar.js';
import { COMPARE_SWAP, FETCH_ADD, RDMA_READ, RDMA_WRITE } from '../../../verbs/work-requests.js';
import type { Request } from '../../core/request.js';
import type { RmaOperation, TransportEndpoint } from '../transport.js';
import type { PendingQueue, RdmaAction } from './send-queue.js';

const MIN_FRAGMENT = 16 * KiB;

/** A wait for an MR reference. */
interface Claim {
  /** It is read anew at each try, since a send that is revoked changes its buffer. */
  readonly span: Span;
  readonly byPointer: boolean;
  readonly hasEnded: boolean;
  /** The reference may cover only the start of the span. */
  grant(ref: MrRef): void;
  refuse(error: RdmaError): void;
}

/**
 * Bounds what transfers of one kind register at a time, so that any number of them, of any size, fit under the memlock
 * limit. Each kind has its own, since one kind may wait for another at the peer.
 */
export class PinBudget {
  readonly #registrar: Registrar;
  readonly #direction: Direction;
  readonly #bytes: number;
  readonly #claims = new Fifo<Claim>();
  readonly #charged = new Set<MrRef>();
  #used = 0;

  constructor(registrar: Registrar, direction: Direction, bytes: number) {
    this.#registrar = registrar;
    this.#direction = direction;
    this.#bytes = Math.max(bytes, MIN_FRAGMENT);
  }

  /** An MR reference to the whole span, if one is to be had now. */
  tryAcquire(span: Span, byPointer: boolean): MrRef | undefined {
    try {
      if (this.#registrar.isRegistered(span, this.#direction, byPointer)) return this.#acquire(span, byPointer);
      const fits = this.#claims.length === 0 && this.#used + span.bytes <= this.#bytes;
      return fits ? this.#charge(span, byPointer) : undefined;
    } catch {
      // A claim tries smaller fragments, and reports the error if that does not help.
      return undefined;
    }
  }

  /** Answers it now, or when earlier references have been released. */
  claim(claim: Claim): void {
    const ref = this.tryAcquire(claim.span, claim.byPointer);
    if (ref !== undefined) claim.grant(ref);
    else {
      this.#claims.push(claim);
      this.serve();
    }
  }

  /** Returns an error if the `moved` bytes could not be delivered. `serve` must follow. */
  release(ref: MrRef, moved: number): RdmaError | undefined {
    if (this.#charged.delete(ref)) this.#used -= ref.bytes;
    return this.#registrar.release(ref, moved);
  }

  serve(): void {
    for (let claim = this.#claims.peek(); claim !== undefined; claim = this.#claims.peek()) {
      const answer = claim.hasEnded ? 'void' : this.#acquireFragment(claim);
      if (answer === 'later') return;
      this.#claims.shift();
      if (answer instanceof Error) claim.refuse(answer);
      else if (answer !== 'void') claim.grant(answer);
    }
  }

  #acquireFragment({ span, byPointer }: Claim): MrRef | RdmaError | 'later' {
    let bytes = Math.min(span.bytes, this.#bytes);
    if (this.#used + bytes > this.#bytes) return 'later';
    for (; ; bytes = Math.ceil(bytes / 2)) {
      try {
        return this.#charge(span.slice(0, bytes), byPointer);
      } catch (thrown) {
        if (!hasCode(thrown, 'ERR_MEMLOCK')) return toRdmaError(thrown);
        if (this.#used > 0) return 'later';
        if (bytes <= MIN_FRAGMENT) return thrown;
      }
    }
  }

  #charge(span: Span, byPointer: boolean): MrRef {
    const ref = this.#acquire(span, byPointer);
    this.#charged.add(ref);
    this.#used += ref.bytes;
    return ref;
  }

  #acquire(span: Span, byPointer: boolean): MrRef {
    const ref = this.#registrar.open(span, this.#direction, byPointer);
    try {
      this.#registrar.acquire(ref, 0);
    } catch (thrown) {
      this.#registrar.release(ref, 0);
      throw thrown;
    }
    return ref;
  }
}

export interface PinBudgets {
  /** For what peers may read before they have matched it. */
  readonly unmatched: PinBudget;
  /** For what they have asked for with a CTS. */
  readonly matched: PinBudget;
  /** For what we read into. */
  readonly sinks: PinBudget;
  /** For what we write into windows. */
  readonly sources: PinBudget;
}

/** The four leave half of what is free under the memlock limit to pools and connections. */
export function createPinBudgets({ registrar, registrations: { regionLimit } }: DeviceContext): PinBudgets {
  const { limit, pinned, exempt } = readMemlock();
  const share = exempt ? GiB : Math.floor((limit - pinned) / 8);
  // A fragment need not begin on a page.
  const bytes = Math.min(share, GiB, regionLimit - Math.min(MiB, regionLimit / 2));
  return {
    unmatched: new PinBudget(registrar, 'exposed', bytes),
    matched: new PinBudget(registrar, 'exposed', bytes),
    sinks: new PinBudget(registrar, 'sink', bytes),
    sources: new PinBudget(registrar, 'source', bytes),
  };
}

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
