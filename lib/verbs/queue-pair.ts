import { integer, invalid, knownOptions } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import type { RemoteBuffer } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { byteLengthOf, requireView } from '../memory/views.js';
import { parseAddress, type QueuePairAddress } from './addressing.js';
import type { Connection } from './connection.js';
import { Operation } from './operation.js';
import { RDMA_READ, RDMA_WRITE, SEND } from './work-requests.js';

export interface QueuePairOptions {
  /** How many writes, reads and sends the NIC has at once. More wait their turn. 128 if left out. */
  sendDepth?: number;
  /** The same for receives. */
  recvDepth?: number;
}

export interface TransferOptions {
  /** Where in the remote buffer the transfer begins, in bytes. */
  remoteOffset?: number;
}

/** A reliable connection to one peer. Once an operation's promise settles, the buffer is the caller's again. */
export class QueuePair {
  /** What the peer passes to its `connect`. It survives JSON. */
  readonly address: Readonly<QueuePairAddress>;
  readonly #connection: Connection;

  /** @internal */
  constructor(connection: Connection) {
    this.#connection = connection;
    this.address = Object.freeze({ ...connection.address });
  }

  connect(peer: QueuePairAddress): void {
    this.#connection.connect(parseAddress(peer));
  }

  /** Writes all of `buffer` into the peer's memory, without the peer's CPU. */
  write(buffer: ArrayBufferView, remote: RemoteBuffer, options?: TransferOptions): Promise<void> {
    return this.#transfer(RDMA_WRITE, buffer, remote, options);
  }

  /** Fills `buffer` from the peer's memory, without the peer's CPU. */
  read(buffer: ArrayBufferView, remote: RemoteBuffer, options?: TransferOptions): Promise<void> {
    return this.#transfer(RDMA_READ, buffer, remote, options);
  }

  /** Sends all of `buffer` to the peer's next `recv`, and waits for one if there is none. */
  send(buffer: ArrayBufferView): Promise<void> {
    return new Promise((resolve, reject) => this.#submit(SEND, buffer, 0, 0, resolve, reject));
  }

  /** Receives one message, and resolves with its size in bytes. It may be called before `connect`. */
  recv(buffer: ArrayBufferView): Promise<number> {
    return new Promise((resolve, reject) => {
      const connection = this.#connection;
      connection.requireUsable();
      const lease = connection.adapter.leases.open(Span.of('buffer', buffer), 'sink', connection.copiesByPointer);
      connection.submit(new Operation(lease, resolve, reject), true);
    });
  }

  /** Rejects the operations that are pending. When it returns, the NIC no longer touches their buffers. */
  close(): void {
    this.#connection.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #transfer(opcode: number, buffer: ArrayBufferView, remote: RemoteBuffer, options?: TransferOptions): Promise<void> {
    return new Promise((resolve, reject) => {
      const given = knownOptions(opcode === RDMA_READ ? 'read' : 'write', options, ['remoteOffset']);
      const offset = integer('remoteOffset', given.remoteOffset ?? 0, 0);
      const { rkey, remoteAddress, length } = parseRemote(remote);
      requireView('buffer', buffer);
      const bytes = byteLengthOf(buffer);
      if (offset + bytes > length) {
        throw new RdmaError(
          'ERR_OUT_OF_RANGE',
          `${bytes} bytes at offset ${offset} do not fit in the remote buffer of ${length} bytes. ` +
            'Pass a subarray or a smaller remoteOffset, or have the peer register more.',
        );
      }
      this.#submit(opcode, buffer, remoteAddress + offset, rkey, resolve, reject);
    });
  }

  #submit(
    opcode: number,
    buffer: ArrayBufferView,
    remoteAddress: number,
    rkey: number,
    resolve: () => void,
    reject: (error: RdmaError) => void,
  ): void {
    const connection = this.#connection;
    connection.requireReadyFor(opcode);
    const reads = opcode === RDMA_READ;
    const lease = connection.adapter.leases.open(
      Span.of('buffer', buffer),
      reads ? 'sink' : 'source',
      reads && connection.copiesByPointer,
    );
    connection.submit(new Operation(lease, () => resolve(), reject, opcode, remoteAddress, rkey), false);
  }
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
