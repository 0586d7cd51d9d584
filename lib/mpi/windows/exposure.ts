// A rank's own array in a window, and the descriptor by which the other ranks reach it.
import { RdmaError, toRdmaError } from '../../base/errors.js';
import type { Key } from '../../memory/backing.js';
import { ELEMENT_TYPES, type ElementType } from '../../memory/element-types.js';
import { Span } from '../../memory/span.js';
import { hasOperator } from '../collectives/operators.js';
import { isCount, protocolError } from '../core/envelope.js';
import type { Runtime } from '../core/runtime.js';
import { type Export, IPC_HANDLE_LENGTH } from '../transport/transport.js';
import { isAtomic, perform, type Step, WORD_BYTES } from './routes.js';

/** What a rank tells the others about its array. */
export interface Descriptor {
  readonly type: ElementType;
  readonly bytes: number;
  /** How far its array begins past a multiple of 8 bytes. */
  readonly skew: number;
  /** For the NIC, or 0. */
  readonly rkey: number;
  readonly address: number;
  /** For its local peers. */
  readonly ipcHandle: ArrayLike<number>;
}

const FIELDS = 5;
export const DESCRIPTOR_LENGTH = FIELDS + IPC_HANDLE_LENGTH;

export function encodeDescriptor({ type, bytes, skew, rkey, address, ipcHandle }: Descriptor): Float64Array {
  const numbers = new Float64Array(DESCRIPTOR_LENGTH);
  numbers.set([type.code, bytes, skew, rkey, address]);
  numbers.set(ipcHandle, FIELDS);
  return numbers;
}

export function parseDescriptor(numbers: Float64Array, peer: number): Descriptor {
  const [code, bytes, skew, rkey, address] = numbers;
  const counts = [...numbers, address + bytes].every((number) => isCount(number));
  if (!counts || code >= ELEMENT_TYPES.length || skew >= WORD_BYTES || rkey >= 2 ** 32) {
    throw protocolError(peer, 'a malformed description of its window');
  }
  return { type: ELEMENT_TYPES[code], bytes, skew, rkey, address, ipcHandle: numbers.subarray(FIELDS) };
}

/** Turns an offset in elements of the described array into one in bytes, and checks what is accessed there. */
export function locate(descriptor: Descriptor, peer: number, offset: number, bytes: number, atomic: boolean): number {
  const { type } = descriptor;
  const start = offset * type.bytes;
  if (start + bytes > descriptor.bytes) {
    throw new RdmaError(
      'ERR_OUT_OF_RANGE',
      `${bytes} bytes at element ${offset} do not fit in the window of rank ${peer}, a ${type.name} of ` +
        `${descriptor.bytes / type.bytes} elements. Pass a subarray or a smaller offset.`,
      { rank: peer },
    );
  }
  if (atomic && (descriptor.skew + start) % WORD_BYTES !== 0) {
    throw new RdmaError(
      'ERR_INVALID_ARGUMENT',
      `Element ${offset} of rank ${peer}'s ${type.name} is not at a multiple of 8 bytes, as an atomic must be. ` +
        'Choose another offset, or make the window of a BigInt64Array.',
      { rank: peer },
    );
  }
  return start;
}

/** This rank's array, pinned, and opened to the others. */
export class Exposure {
  readonly descriptor: Descriptor;
  /** Why it could not be opened. The other ranks have to hear of that, so it is not thrown. */
  readonly failure: RdmaError | undefined;
  readonly #span: Span;
  readonly #address: number;
  readonly #key: Key | undefined;
  readonly #export: Export | undefined;

  constructor({ pool, mapping }: Runtime, array: ArrayBufferView, localPeers: readonly number[], toNic: boolean) {
    const span = Span.of('array', array);
    const { extent, bytes } = span;
    pool.heap.requireOpen();
    if (bytes > 0 && extent?.owner !== pool.heap) {
      throw new RdmaError(
        'ERR_FOREIGN_BUFFER',
        "A window's array must come from the world's pool, and this one does not. Allocate it with world.alloc.",
      );
    }
    this.#span = span;
    this.#address = bytes === 0 ? 0 : span.address();
    span.pin();
    if (extent !== undefined) extent.published = true;
    try {
      // Unlike the key of `pool.grant`, this one outlives `free`, as the pin does.
      if (toNic && bytes > 0) this.#key = pool.heap.backing.grant(this.#address, bytes, 'read-write');
      if (localPeers.length > 0) this.#export = mapping?.export(localPeers, span);
    } catch (thrown) {
      this.failure = toRdmaError(thrown);
    }
    this.descriptor = {
      type: span.type,
      bytes,
      skew: this.#address % WORD_BYTES,
      rkey: this.#key?.rkey ?? 0,
      address: this.#key?.nicAddress ?? 0,
      ipcHandle: this.#export?.handle ?? [],
    };
  }

  /** Whether a step that a peer asks for is in range and aligned. */
  admits({ kind, offset, span, operand, desired }: Step): boolean {
    const { type } = this.descriptor;
    if (kind === 'accumulate') {
      const isWhole = offset % type.bytes === 0 && span.bytes % type.bytes === 0;
      if (!isWhole || Number(desired) !== type.nativeCode || !hasOperator(type, Number(operand))) return false;
    }
    return (
      offset + span.bytes <= this.descriptor.bytes &&
      !(isAtomic(kind) && (this.descriptor.skew + offset) % WORD_BYTES !== 0)
    );
  }

  perform(step: Step): RdmaError | undefined {
    return perform(step, this.#address);
  }

  /** The memory stays held until a local peer that is in the middle of a step has finished it. */
  close(): void {
    this.#key?.close();
    if (this.#export === undefined) this.#span.unpin();
    else this.#export.revoke(() => this.#span.unpin());
  }
}
