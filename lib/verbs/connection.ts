import { closedError, RdmaError, toRdmaError } from '../base/errors.js';
import type { Adapter, Endpoint } from './adapter.js';
import type { NativeQueuePair } from './addon.js';
import { addressOf, planPath, type QueuePairAddress } from './addressing.js';
import {
  brokenError,
  completionError,
  connectError,
  isTruncation,
  SUCCESS,
  truncatedError,
} from './completion-errors.js';
import { type CompletionConsumer, CompletionQueue } from './completion-queue.js';
import type { NicKey } from './key.js';
import type { Operation } from './operation.js';
import { ReceiveQueue } from './receive-queue.js';
import { SEND_ID, SendQueue } from './send-queue.js';
import { RDMA_READ, RDMA_WRITE } from './work-requests.js';

const NAMES: Record<number, string> = { [RDMA_WRITE]: 'RDMA write', [RDMA_READ]: 'RDMA read' };

/** The life of one reliable queue pair, with a completion queue of its own. It trusts its arguments. */
export class Connection implements CompletionConsumer, Endpoint {
  readonly adapter: Adapter;
  readonly address: QueuePairAddress;
  readonly copiesByPointer: boolean;
  readonly #completions: CompletionQueue;
  readonly #pair: NativeQueuePair;
  readonly #sends: SendQueue;
  readonly #receives: ReceiveQueue;
  #connected = false;
  #mayRead = false;
  /** Why it ended. */
  #end: RdmaError | undefined;

  constructor(adapter: Adapter, sendDepth: number, recvDepth: number) {
    this.adapter = adapter;
    this.copiesByPointer = adapter.copiesByPointer;
    this.#completions = new CompletionQueue(adapter, sendDepth + recvDepth, this);
    try {
      const { created, inlineBytes } = adapter.createQueuePair(this.#completions.native, sendDepth, recvDepth);
      this.#pair = created;
      this.#sends = new SendQueue(created, adapter.leases, sendDepth, inlineBytes);
    } catch (thrown) {
      this.#completions.close();
      throw thrown;
    }
    this.#receives = new ReceiveQueue(this.#pair, adapter.leases, recvDepth);
    this.address = addressOf(adapter.local, this.#pair.number);
    adapter.endpoints.add(this);
  }

  get busy(): boolean {
    return this.#sends.busy || this.#receives.oldest !== undefined;
  }

  requireUsable(): void {
    if (this.#end === undefined) return;
    if (this.#end.code === 'ERR_CLOSED') throw closedError('queue pair');
    throw new RdmaError('ERR_QUEUE_PAIR_FAILED', `An earlier failure ended this queue pair: ${this.#end.message}`, {
      cause: this.#end,
    });
  }

  /** Checks that the send queue can take an operation with this opcode. */
  requireReadyFor(opcode: number): void {
    this.requireUsable();
    if (!this.#connected) {
      throw new RdmaError(
        'ERR_NOT_CONNECTED',
        "The queue pair is not connected. Call connect with the peer's address.",
      );
    }
    // The NIC would hold the read back for ever, and all that follows it.
    if (opcode === RDMA_READ && !this.#mayRead) {
      throw new RdmaError(
        'ERR_INVALID_ARGUMENT',
        "This connection allows no RDMA reads: maxReads is 0 in the peer's address or on our device. Have the peer " +
          'write or send instead.',
      );
    }
  }

  connect(peer: QueuePairAddress): void {
    this.requireUsable();
    if (this.#connected) {
      throw new RdmaError('ERR_ALREADY_CONNECTED', 'The queue pair is already connected. Make one for each peer.');
    }
    const path = planPath(this.adapter.local, this.address, peer);
    try {
      this.#pair.connect(path);
    } catch (thrown) {
      // It may be half way there, and has no safe way back.
      const error = connectError(thrown, peer.gid);
      this.fail(error);
      throw error;
    }
    this.#mayRead = path.readsOut > 0;
    this.#connected = true;
    this.#sends.start(path.messageLimit);
    try {
      this.#receives.start(path.messageLimit);
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
    this.#completions.wake();
  }

  submit(operation: Operation, isReceive: boolean): void {
    try {
      (isReceive ? this.#receives : this.#sends).add(operation);
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
    this.#completions.wake();
  }

  complete(id: number, status: number, bytes: number, immediate: number): void {
    if (id === SEND_ID) {
      const culprit = this.#sends.oldest;
      if (status === SUCCESS) this.#sends.complete();
      else this.fail(completionError(NAMES[culprit?.opcode ?? -1] ?? 'send', status), culprit);
      return;
    }
    const culprit = this.#receives.oldest;
    if (status === SUCCESS && this.#receives.complete(bytes, immediate)) return;
    const tooSmall = status === SUCCESS || isTruncation(status, this.adapter.local.emulated);
    this.fail(tooSmall ? truncatedError(culprit?.lease.bytes ?? 0) : completionError('receive', status), culprit);
  }

  uses(key: NicKey): boolean {
    return [...this.#sends.operations(), ...this.#receives.operations()].some(({ lease }) => lease.key === key);
  }

  settle(): void {
    this.#completions.drain();
  }

  onEvent(queuePair: number, text: string): void {
    if (queuePair !== this.address.qpn) return;
    // A completion names the cause better than the event does.
    this.settle();
    this.fail(brokenError(`The device reported "${text}", as it does when it refuses a request of the peer.`));
  }

  /** Rejects `culprit` with the error, and every other operation as its consequence. */
  fail(error: RdmaError, culprit?: Operation): void {
    if (this.#end !== undefined) return;
    this.#end = error;
    // Destroyed before any buffer is let go: in the error state, one more packet can still land.
    this.#pair.close();
    this.#completions.close();
    this.adapter.endpoints.delete(this);
    const consequence = culprit === undefined ? error : brokenError('Another operation failed first.', error);
    for (const operation of [...this.#sends.takeAll(), ...this.#receives.takeAll()]) {
      operation.abandon(this.adapter.leases, operation === culprit ? error : consequence);
    }
  }

  close(): void {
    this.settle();
    const closed = closedError('queue pair');
    this.fail(closed);
    this.#end = closed;
  }
}
