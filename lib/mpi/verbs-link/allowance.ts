import { hasCode, type RdmaError, toRdmaError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import { KiB } from '../../base/size.js';
import type { Span } from '../../memory/span.js';
import type { Direction, MrRef, Registrar } from '../../verbs/registrar.js';

const MIN_PIECE = 16 * KiB;

interface Claim {
  readonly span: Span;
  readonly byPointer: boolean;
  /** Whether the transfer has ended meanwhile. */
  isVoid(): boolean;
  /** The lease may cover only the start of the span. */
  grant(lease: MrRef): void;
  refuse(error: RdmaError): void;
}

/**
 * Bounds what transfers of one kind register at a time, so that any number of them, of any size, fit under the memlock
 * limit. Each kind has its own, since one kind may wait for another at the peer.
 */
export class Allowance {
  readonly #leases: Registrar;
  readonly #direction: Direction;
  readonly #bytes: number;
  readonly #claims = new Fifo<Claim>();
  readonly #charged = new Set<MrRef>();
  #used = 0;

  constructor(leases: Registrar, direction: Direction, bytes: number) {
    this.#leases = leases;
    this.#direction = direction;
    this.#bytes = Math.max(bytes, MIN_PIECE);
  }

  /** A lease of the whole span, if one is to be had now. */
  tryLease(span: Span, byPointer: boolean): MrRef | undefined {
    try {
      if (this.#leases.isRegistered(span, this.#direction, byPointer)) return this.#lease(span, byPointer);
      const fits = this.#claims.length === 0 && this.#used + span.bytes <= this.#bytes;
      return fits ? this.#charge(span, byPointer) : undefined;
    } catch {
      // A claim tries smaller pieces, and reports the error if that does not help.
      return undefined;
    }
  }

  /** Answers it now, or when earlier leases have ended. */
  claim(claim: Claim): void {
    const lease = this.tryLease(claim.span, claim.byPointer);
    if (lease !== undefined) claim.grant(lease);
    else {
      this.#claims.push(claim);
      this.serve();
    }
  }

  /** See that of the leases. `serve` must follow. */
  release(lease: MrRef, moved: number): RdmaError | undefined {
    if (this.#charged.delete(lease)) this.#used -= lease.bytes;
    return this.#leases.release(lease, moved);
  }

  serve(): void {
    for (let claim = this.#claims.peek(); claim !== undefined; claim = this.#claims.peek()) {
      const answer = claim.isVoid() ? 'void' : this.#leasePiece(claim);
      if (answer === 'later') return;
      this.#claims.shift();
      if (answer instanceof Error) claim.refuse(answer);
      else if (answer !== 'void') claim.grant(answer);
    }
  }

  #leasePiece({ span, byPointer }: Claim): MrRef | RdmaError | 'later' {
    let bytes = Math.min(span.bytes, this.#bytes);
    if (this.#used + bytes > this.#bytes) return 'later';
    for (; ; bytes = Math.ceil(bytes / 2)) {
      try {
        return this.#charge(span.slice(0, bytes), byPointer);
      } catch (thrown) {
        if (!hasCode(thrown, 'ERR_MEMLOCK')) return toRdmaError(thrown);
        if (this.#used > 0) return 'later';
        if (bytes <= MIN_PIECE) return thrown;
      }
    }
  }

  #charge(span: Span, byPointer: boolean): MrRef {
    const lease = this.#lease(span, byPointer);
    this.#charged.add(lease);
    this.#used += lease.bytes;
    return lease;
  }

  #lease(span: Span, byPointer: boolean): MrRef {
    const lease = this.#leases.open(span, this.#direction, byPointer);
    try {
      this.#leases.acquire(lease, 0);
    } catch (thrown) {
      this.#leases.release(lease, 0);
      throw thrown;
    }
    return lease;
  }
}
