import type { Deadline } from '../base/deadline.js';
import { closedError, RdmaError, toRdmaError, withCallerStack } from '../base/errors.js';
import { Timer } from '../base/event-loop.js';
import { SETTLED } from '../base/progress.js';
import { trace } from '../base/trace.js';
import { EMPTY_SPAN } from '../memory/span.js';
import type { NativeQueuePair } from './addon.js';
import { addressOf, type PlannedPath, planPath, type QueuePairAddress } from './addressing.js';
import {
  brokenError,
  completionError,
  connectError,
  FLUSHED,
  isTruncation,
  noAtomicsError,
  SUCCESS,
  silentPeerError,
  truncatedError,
} from './completion-errors.js';
import { type CompletionConsumer, CompletionQueue } from './completion-queue.js';
import type { DeviceContext, DeviceUser } from './device-context.js';
import type { Mr } from './mr.js';
import { Operation } from './operation.js';
import { RECEIVE_ID, ReceiveQueue } from './receive-queue.js';
import { SendQueue } from './send-queue.js';
import { COMPARE_SWAP, FETCH_ADD, isAtomicOpcode, RDMA_READ, RDMA_WRITE, RECEIVE, SEND } from './work-requests.js';

/** How many operations of each queue an error lists. */
const MAX_LISTED = 4;

/** How long the acknowledgement of a last request may trail the news that the peer has closed. */
const LAST_ACK_MS = 100;

export interface Depths {
  sendDepth: number;
  recvDepth: number;
}

/** What stands beside a queue pair that the connection manager has connected. */
export interface ConnectionOwner {
  /** The user waits for the queue pair's end. */
  onAwaited(): void;
  /** The queue pair has been destroyed. */
  onEnded(error: RdmaError): void;
}

const NAMES: Record<number, string> = {
  [RDMA_WRITE]: 'RDMA write',
  [RDMA_READ]: 'RDMA read',
  [SEND]: 'send',
  [RECEIVE]: 'receive',
  [FETCH_ADD]: 'fetch-add',
  [COMPARE_SWAP]: 'compare-swap',
};

/** Like `rejection`, but it gives the awaiting caller's stack to this very error instead of to a copy. */
function rejectionWithSame(error: RdmaError): Promise<never> {
  return Promise.resolve()
    .then()
    .then(() => {
      Error.captureStackTrace(error);
      throw error;
    });
}

function ignoreOutcome(outcome: unknown): void {
  Promise.resolve(outcome).catch(() => {});
}

/** The life of one reliable queue pair, with a completion queue of its own. It trusts its arguments. */
export class Connection implements CompletionConsumer, DeviceUser {
  readonly standalone = true;
  readonly context: DeviceContext;
  readonly address: QueuePairAddress;
  readonly copiesByPointer: boolean;
  /** Resolves with the failure that ended it, if one did. */
  readonly #closed: Promise<RdmaError | undefined>;
  readonly #owner: ConnectionOwner | undefined;
  readonly #completions: CompletionQueue;
  readonly #pair: NativeQueuePair;
  readonly #sends: SendQueue;
  readonly #receives: ReceiveQueue;
  /** No microtask runs while a blocking call of a world waits, but timers do. */
  readonly #postTimer = new Timer(() => this.post(), 'background');
  #postIsDue = false;
  #onClosed: (failure: RdmaError | undefined) => void = () => {};
  #peer: { qpn: number; host: string } | undefined;
  #probe: Operation | undefined;
  #lastAckTimer: Timer | undefined;
  #mayRead = false;
  /** Why the queue pair ended. */
  #end: RdmaError | undefined;

  constructor(context: DeviceContext, { sendDepth, recvDepth }: Depths, owner?: ConnectionOwner) {
    this.context = context;
    this.#owner = owner;
    this.copiesByPointer = context.copiesByPointer;
    this.#completions = new CompletionQueue(context, sendDepth + recvDepth, this);
    try {
      const { created, inlineBytes } = context.createQueuePair(this.#completions.native, sendDepth, recvDepth);
      this.#pair = created;
      this.#sends = new SendQueue(created, context.registrar, sendDepth, inlineBytes);
    } catch (thrown) {
      this.#completions.close();
      throw thrown;
    }
    this.#receives = new ReceiveQueue(this.#pair, context.registrar, recvDepth);
    this.address = addressOf(context.local, this.#pair.number);
    this.#closed = new Promise((resolve) => {
      this.#onClosed = resolve;
    });
    context.users.add(this);
  }

  get busy(): boolean {
    return this.#sends.busy || this.#receives.oldest !== undefined;
  }

  awaitEnd(): Promise<RdmaError | undefined> {
    if (this.#end === undefined) this.#owner?.onAwaited();
    return this.#closed;
  }

  requireUsable(): void {
    if (this.#end === undefined) return;
    if (this.#end.code === 'ERR_CLOSED') throw closedError('queue pair');
    if (this.#end.code === 'ERR_DISCONNECTED') throw withCallerStack(this.#end);
    throw new RdmaError('ERR_QUEUE_PAIR_FAILED', `An earlier failure ended this queue pair: ${this.#end.message}`, {
      cause: this.#end,
    });
  }

  /** Checks that it can take an operation with this opcode. */
  requireReadyFor(opcode: number): void {
    this.requireUsable();
    if (opcode === RECEIVE) return;
    if (this.#peer === undefined) {
      throw new RdmaError(
        'ERR_NOT_CONNECTED',
        "The queue pair is not connected. Call connect with the peer's address.",
      );
    }
    const atomic = isAtomicOpcode(opcode);
    if (atomic && !this.context.local.limits.atomics) throw noAtomicsError(this.context.local.name);
    // The NIC would hold the read back for ever, and all that follows it.
    if ((atomic || opcode === RDMA_READ) && !this.#mayRead) {
      throw new RdmaError(
        'ERR_INVALID_ARGUMENT',
        "This connection allows no RDMA reads or atomics: maxReads is 0 in the peer's address or on our device. " +
          'Have the peer write or send instead.',
      );
    }
  }

  connect(peer: QueuePairAddress): void {
    this.requireUsable();
    if (this.#peer !== undefined) {
      throw new RdmaError('ERR_ALREADY_CONNECTED', 'The queue pair is already connected. Make one for each peer.');
    }
    this.start(planPath(this.context.local, this.address, peer), peer.gid);
  }

  /** Moves to the ready-to-send state. `host` names the peer in messages. */
  start(path: PlannedPath, host: string): void {
    try {
      this.#pair.connect(path);
    } catch (thrown) {
      // The queue pair may have reached RTR but not RTS, and cannot safely be reset.
      const error = connectError(thrown, host);
      this.fail(error);
      throw error;
    }
    this.#mayRead = path.readsOut > 0;
    this.#peer = { qpn: path.peerQpn, host };
    trace('%s is connected', this.#describe());
    this.#sends.start(path.messageLimit);
    try {
      this.#receives.start(path.messageLimit);
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
    this.#completions.wake();
  }

  submit(operation: Operation, deadline: Deadline | undefined): void {
    if (deadline !== undefined) this.#watch(operation, deadline);
    try {
      this.#queueOf(operation).add(operation);
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
    if (this.#sends.isGathering) this.#postSoon();
    this.#completions.wake();
  }

  /** Pings the peer, unless a request is under way, whose own retries find a peer that has gone. */
  probe(): void {
    if (this.#end !== undefined || this.#sends.busy) return;
    this.#probe = new Operation(this.context.registrar.open(EMPTY_SPAN, 'source', false), ignoreOutcome, RDMA_WRITE);
    this.submit(this.#probe, undefined);
  }

  /** Posts all that waits and has room. */
  post(): void {
    if (this.#end !== undefined) return;
    try {
      this.#sends.post();
      this.#receives.post();
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
  }

  complete(id: number, status: number, bytes: number, immediate: number): void {
    if (id !== RECEIVE_ID) {
      this.#onSent(id, status);
      return;
    }
    const culprit = this.#receives.oldest;
    if (status === SUCCESS && this.#receives.complete(bytes, immediate)) return;
    const tooSmall = status === SUCCESS || isTruncation(status, this.context.local.emulated);
    this.fail(tooSmall ? truncatedError(culprit?.ref.bytes ?? 0) : completionError('receive', status), culprit);
  }

  uses(key: Mr): boolean {
    return [...this.#sends.operations(), ...this.#receives.operations()].some(({ ref }) => ref.key === key);
  }

  settle(): void {
    this.post();
    this.#completions.drain();
  }

  onEvent(queuePair: number, text: string): void {
    if (queuePair !== this.address.qpn) return;
    // A completion names the cause better than the event does.
    this.settle();
    this.fail(brokenError(`The device reported "${text}", as it does when it refuses a request of the peer.`));
  }

  /** For when the peer has closed. What it sent or acknowledged before that still succeeds. */
  settleAndFail(error: RdmaError): void {
    const end = (): void => {
      this.settle();
      this.fail(error);
    };
    this.settle();
    if (this.#sends.busy) this.#lastAckTimer = new Timer(end, 'keep alive').start(LAST_ACK_MS);
    else end();
  }

  /** Rejects `culprit` with the error, and every other operation as its consequence. */
  fail(error: RdmaError, culprit?: Operation): void {
    if (this.#end !== undefined) return;
    this.#end = error;
    trace('%s has ended with %s', this.#describe(), error.code);
    // Destroyed before any buffer is let go: in the error state, one more packet can still land.
    this.#pair.close();
    this.#completions.close();
    this.#postTimer.stop();
    this.#lastAckTimer?.stop();
    this.context.users.delete(this);
    const operations = [...this.#sends.takeAll(), ...this.#receives.takeAll()];
    // `closed` and the first operation share one error. One without a culprit is copied, as other queue pairs may get it.
    const own = culprit === undefined ? (withCallerStack(error) as RdmaError) : error;
    const first = culprit ?? operations[0];
    const consequence = culprit === undefined ? error : brokenError('Another operation failed first.', error);
    for (const operation of operations) {
      const abortedToo = error.code === 'ERR_ABORTED' && operation.signal === culprit?.signal;
      if (operation === first) operation.abandon(this.context.registrar, own, rejectionWithSame);
      else operation.abandon(this.context.registrar, abortedToo ? error : consequence);
    }
    this.#onClosed(own);
    this.#owner?.onEnded(error);
  }

  close(): void {
    this.settle();
    const closed = closedError('queue pair');
    this.#onClosed(undefined);
    this.fail(closed);
    this.#end = closed;
  }

  /** Not in the next poll, which may have to wait for a turn of the event loop. */
  #postSoon(): void {
    if (!this.#postTimer.isRunning) this.#postTimer.start(0);
    if (this.#postIsDue) return;
    this.#postIsDue = true;
    SETTLED.then(() => {
      this.#postIsDue = false;
      this.post();
    });
  }

  #onSent(id: number, status: number): void {
    if (status === SUCCESS) {
      this.#sends.complete(id);
      return;
    }
    // The unsignalled requests before one that fails have succeeded. A flush proves nothing of the kind.
    if (status !== FLUSHED) this.#sends.completeBefore(id);
    const culprit = this.#sends.oldest;
    const error = completionError(NAMES[culprit?.opcode ?? SEND], status);
    // The user did not ask for a probe, so their own operations get the cause.
    if (culprit !== undefined && culprit === this.#probe) this.fail(silentPeerError(error));
    else this.fail(error, culprit);
  }

  #queueOf({ opcode }: Operation): SendQueue | ReceiveQueue {
    return opcode === RECEIVE ? this.#receives : this.#sends;
  }

  #describe(): string {
    const peer = this.#peer === undefined ? 'not connected' : `to ${this.#peer.qpn} at ${this.#peer.host}`;
    return `queue pair ${this.address.qpn} (${peer})`;
  }

  #watch(operation: Operation, deadline: Deadline): void {
    const pending = (): string =>
      `Pending on ${this.#describe()}: ${[this.#sends, this.#receives].flatMap(listPending).join(', ')}. ` +
      (operation.posted
        ? 'A posted request cannot be recalled, so the queue pair has ended: make and connect a new one at both ends.'
        : 'It had not been posted, so the queue pair goes on.');
    operation.signal = deadline.signal;
    operation.stopWatching = deadline.watch(pending, (error) => this.#cancel(operation, error));
  }

  #cancel(operation: Operation, error: RdmaError): void {
    if (operation.posted) {
      // It may have finished while the event loop was busy.
      this.settle();
      if (operation.stopWatching !== undefined) this.fail(error, operation);
      return;
    }
    operation.abandon(this.context.registrar, error);
    try {
      this.#queueOf(operation).withdraw(operation);
    } catch (thrown) {
      this.fail(toRdmaError(thrown));
    }
    this.#completions.wake();
  }
}

/** The oldest operations of a queue, for the error of a cancelled wait. */
function listPending(queue: SendQueue | ReceiveQueue): string[] {
  const items = queue
    .operations(MAX_LISTED)
    .slice(0, MAX_LISTED)
    .map(({ opcode, ref, posted }) => `${NAMES[opcode]} of ${ref.bytes} bytes (${posted ? '' : 'not '}posted)`);
  return queue.length > items.length ? [...items, `${queue.length - items.length} more behind`] : items;
}
