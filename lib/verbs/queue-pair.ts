import { bits64, integer, invalid, knownOptions } from '../base/arguments.js';
import { Deadline, deadlineOf, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { rejected } from '../base/progress.js';
import type { RemoteBuffer } from '../memory/grant.js';
import { EMPTY_SPAN, Span } from '../memory/span.js';
import { parseAddress, type QueuePairAddress } from './addressing.js';
import type { Connection, Depths } from './connection.js';
import { maxSendDepthOf } from './drivers.js';
import { type Atomic, Operation, type Resolve } from './operation.js';
import type { LocalPort } from './port-choice.js';
import { ATOMIC_BYTES, COMPARE_SWAP, FETCH_ADD, RDMA_READ, RDMA_WRITE, RECEIVE, SEND } from './work-requests.js';

const DEFAULT_DEPTH = 128;
const TRANSFER_OPTIONS = ['remoteOffset', ...WAIT_OPTIONS] as const;

type Operands = readonly [compareOrAdd: bigint, swap: bigint];

export interface QueuePairOptions {
  /** How many writes, reads, atomics and sends the NIC has at once. More wait their turn. 128 if left out. */
  sendDepth?: number;
  /** The same for receives. */
  recvDepth?: number;
}

export interface TransferOptions extends WaitOptions {
  /** Where in the remote buffer the transfer begins, in bytes. */
  remoteOffset?: number;
}

/**
 * A reliable connection to one peer. Once an operation's promise settles, the buffer is the caller's again. To keep
 * that so, a timeout or an abort ends the queue pair if the operation has been posted.
 */
export class QueuePair {
  /** What the peer passes to its `connect`. It survives JSON. */
  readonly address: Readonly<QueuePairAddress>;
  readonly #connection: Connection;

  /** @internal */
  constructor(connection: Connection) {
    this.#connection = connection;
    this.address = Object.freeze({ ...connection.address });
  }

  /**
   * Resolves with the error that ended the queue pair, or with nothing after `close`. It never rejects. A queue pair from
   * `listen` or `connect` also ends when its peer goes, and once this has been read, keeps Node alive until it ends.
   */
  get closed(): Promise<RdmaError | undefined> {
    return this.#connection.awaitEnd();
  }

  connect(peer: QueuePairAddress): void {
    this.#connection.connect(parseAddress(peer));
  }

  /** Writes all of `buffer` into the peer's memory, without the peer's CPU. */
  write(buffer: ArrayBufferView, remote: RemoteBuffer, options?: TransferOptions): Promise<void> {
    return this.#transfer('write', RDMA_WRITE, buffer, remote, options);
  }

  /** Fills `buffer` from the peer's memory, without the peer's CPU. */
  read(buffer: ArrayBufferView, remote: RemoteBuffer, options?: TransferOptions): Promise<void> {
    return this.#transfer('read', RDMA_READ, buffer, remote, options);
  }

  /** Adds to a 64-bit integer in the peer's memory, and resolves with its old value, signed. */
  fetchAdd(remote: RemoteBuffer, value: bigint | number, options?: TransferOptions): Promise<bigint> {
    return this.#atomic('fetchAdd', FETCH_ADD, remote, () => [bits64('value', value), 0n], options);
  }

  /** Stores `desired` in a 64-bit integer of the peer's if that is `expected`, and resolves with its old value, signed. */
  compareSwap(
    remote: RemoteBuffer,
    expected: bigint | number,
    desired: bigint | number,
    options?: TransferOptions,
  ): Promise<bigint> {
    const operands = (): Operands => [bits64('expected', expected), bits64('desired', desired)];
    return this.#atomic('compareSwap', COMPARE_SWAP, remote, operands, options);
  }

  /** Sends all of `buffer` to the peer's next `recv`, and waits for one if there is none. */
  send(buffer: ArrayBufferView, options?: WaitOptions): Promise<void> {
    try {
      const deadline = deadlineOf('send', options);
      return this.#submit(SEND, Span.of('buffer', buffer), deadline);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** Receives one message, and resolves with its size in bytes. It may be called before `connect`. */
  recv(buffer: ArrayBufferView, options?: WaitOptions): Promise<number> {
    try {
      const deadline = deadlineOf('recv', options);
      return this.#submit(RECEIVE, Span.of('buffer', buffer), deadline);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** Resolves once the peer's NIC has answered. It is a write of no bytes, so it needs no key and no receive. */
  ping(options?: WaitOptions): Promise<void> {
    try {
      return this.#submit(RDMA_WRITE, EMPTY_SPAN, deadlineOf('ping', options));
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** Rejects the operations that are pending. When it returns, the NIC no longer touches their buffers. */
  close(): void {
    this.#connection.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #transfer(
    caller: string,
    opcode: number,
    buffer: ArrayBufferView,
    remote: RemoteBuffer,
    options: TransferOptions | undefined,
  ): Promise<void> {
    try {
      const given = knownOptions(caller, options, TRANSFER_OPTIONS);
      const offset = integer('remoteOffset', given.remoteOffset ?? 0, 0);
      const target = parseRemote(remote);
      const deadline = Deadline.of(caller, given);
      // Last, since a getter of the other arguments could free the buffer.
      const span = Span.of('buffer', buffer);
      return this.#submit(opcode, span, deadline, locate(target, offset, span.bytes), target.rkey);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  #atomic(
    caller: string,
    opcode: number,
    remote: RemoteBuffer,
    parseOperands: () => Operands,
    options: TransferOptions | undefined,
  ): Promise<bigint> {
    try {
      const given = knownOptions(caller, options, TRANSFER_OPTIONS);
      const offset = integer('remoteOffset', given.remoteOffset ?? 0, 0);
      const target = parseRemote(remote);
      const address = locate(target, offset, ATOMIC_BYTES);
      if (address % ATOMIC_BYTES !== 0) {
        throw invalid('remote.remoteAddress + remoteOffset', `a multiple of ${ATOMIC_BYTES}`, address);
      }
      const [compareOrAdd, swap] = parseOperands();
      const deadline = Deadline.of(caller, given);
      const old = new BigInt64Array(1);
      const atomic = { compareOrAdd, swap, old };
      return this.#submit(opcode, Span.of('result', old), deadline, address, target.rkey, atomic);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  #submit<T>(
    opcode: number,
    span: Span,
    deadline: Deadline | undefined,
    remoteAddress: number = 0,
    rkey: number = 0,
    atomic: Atomic | undefined = undefined,
  ): Promise<T> {
    const connection = this.#connection;
    connection.requireReadyFor(opcode);
    const fills = opcode !== RDMA_WRITE && opcode !== SEND;
    const ref = connection.context.registrar.open(span, fills ? 'sink' : 'source', fills && connection.copiesByPointer);
    return new Promise((resolve) => {
      connection.submit(new Operation(ref, resolve as Resolve, opcode, remoteAddress, rkey, atomic), deadline);
    });
  }
}

/** Checks the depths against the device's limits, and fills in the defaults. */
export function depthsOf({ driver, limits }: LocalPort, given: QueuePairOptions): Depths {
  // One completion queue has a slot for every request of both queues.
  const maxDepth = Math.min(limits.maxQueueDepth, Math.floor(limits.maxCompletions / 2));
  const maxSends = Math.min(maxDepth, maxSendDepthOf(driver, limits.maxQueueDepth));
  const sendDepth = integer('sendDepth', given.sendDepth ?? Math.min(DEFAULT_DEPTH, maxSends), 1, maxSends);
  const recvDepth = integer('recvDepth', given.recvDepth ?? Math.min(DEFAULT_DEPTH, maxDepth), 1, maxDepth);
  return { sendDepth, recvDepth };
}

/** The NIC's address for `bytes` at `offset` in the remote buffer. */
function locate({ remoteAddress, length }: RemoteBuffer, offset: number, bytes: number): number {
  if (offset + bytes <= length) return remoteAddress + offset;
  throw new RdmaError(
    'ERR_OUT_OF_RANGE',
    `${bytes} bytes at offset ${offset} do not fit in the remote buffer of ${length} bytes. ` +
      'Pass a subarray or a smaller remoteOffset, or have the peer register more.',
  );
}

function parseRemote(remote: RemoteBuffer): RemoteBuffer {
  if (typeof remote !== 'object' || remote === null) {
    throw invalid('remote', "the peer's { rkey, remoteAddress, length }", remote);
  }
  const remoteAddress = integer('remote.remoteAddress', remote.remoteAddress, 0);
  return {
    rkey: integer('remote.rkey', remote.rkey, 0, 2 ** 32 - 1),
    remoteAddress,
    length: integer('remote.length', remote.length, 0, Number.MAX_SAFE_INTEGER - remoteAddress),
  };
}
