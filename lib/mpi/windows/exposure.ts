import { RdmaError, toRdmaError } from '../../base/errors.js';
import type { Key } from '../../memory/backing.js';
import { Span } from '../../memory/span.js';
import { elementTypeOf } from '../collectives/elements.js';
import type { Job } from '../job.js';
import type { Opening } from '../shm-link/openings.js';
import type { Card } from './card.js';
import { isAtomic, perform, type Step, WORD_BYTES } from './route.js';

/** This rank's array, held and opened to the others. */
export class Exposure {
  readonly card: Card;
  /** Why it could not be opened. The other ranks have to hear of that, so it is not thrown. */
  readonly failure: RdmaError | undefined;
  readonly #span: Span;
  readonly #address: number;
  readonly #key: Key | undefined;
  readonly #opening: Opening | undefined;

  constructor({ pool, locality }: Job, array: ArrayBufferView, neighbours: readonly number[], toNic: boolean) {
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
      if (neighbours.length > 0) this.#opening = locality?.openings?.open(neighbours, [span]);
    } catch (thrown) {
      this.failure = toRdmaError(thrown);
    }
    this.card = {
      type: elementTypeOf(array),
      bytes,
      skew: this.#address % WORD_BYTES,
      rkey: this.#key?.rkey ?? 0,
      address: this.#key?.nicAddress ?? 0,
      pass: this.#opening?.pass ?? [],
    };
  }

  /** Whether a step that a peer asks for is in range and aligned. */
  admits({ kind, offset, span }: Step): boolean {
    return offset + span.bytes <= this.card.bytes && !(isAtomic(kind) && (this.card.skew + offset) % WORD_BYTES !== 0);
  }

  perform(step: Step): RdmaError | undefined {
    return perform(step, this.#address);
  }

  /** The memory stays held until a neighbour that is in the middle of a step has finished it. */
  close(): void {
    this.#key?.close();
    if (this.#opening === undefined) this.#span.unpin();
    else this.#opening.shut(() => this.#span.unpin(), false);
  }
}
