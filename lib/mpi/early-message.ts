import { copyBytes } from '../base/copy.js';
import type { Base } from '../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../base/errors.js';
import { detachedError } from '../memory/views.js';
import type { Place } from './chain.js';
import type { Envelope, Offer } from './link.js';
import type { Unexpected } from './matcher.js';

/** About what its objects take in the heap. */
const OVERHEAD = 512;

/** A message that waits for its receive: a copy of its bytes, or its sender's offer. */
export class EarlyMessage implements Envelope, Unexpected {
  readonly peer: number;
  readonly context: number;
  readonly tag: number;
  readonly bytes: number;
  readonly signature: number;
  readonly count: number;
  places: Place<this>[] | undefined = undefined;

  constructor(
    envelope: Envelope,
    readonly payload: Base,
    readonly offer: Offer | undefined,
  ) {
    this.peer = envelope.peer;
    this.context = envelope.context;
    this.tag = envelope.tag;
    this.bytes = envelope.bytes;
    this.signature = envelope.signature;
    this.count = envelope.count;
  }

  static copyOf(envelope: Envelope, base: Base, offset: number): EarlyMessage | RdmaError {
    if (envelope.bytes === 0) return new EarlyMessage(envelope, 0, undefined);
    try {
      const payload = Buffer.allocUnsafe(envelope.bytes);
      const copied = copyBytes(payload, 0, base, offset, envelope.bytes);
      return copied ? new EarlyMessage(envelope, payload, undefined) : detachedError();
    } catch (thrown) {
      return toRdmaError(thrown);
    }
  }

  get heldBytes(): number {
    return OVERHEAD + (this.offer === undefined ? this.bytes : 0);
  }
}
