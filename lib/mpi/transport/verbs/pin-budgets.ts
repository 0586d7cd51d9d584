// The budgets within which the transport registers buffers, so that transfers of any number and size fit under the
// memlock limit.
import { core } from '../../../base/core-addon.js';
import { hasCode, type RdmaError, toRdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import { GiB, KiB, MiB, roundUp } from '../../../base/size.js';
import type { Span } from '../../../memory/span.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
import type { Direction, MrRef, Registrar } from '../../../verbs/registrar.js';
import type { Registrations } from '../../../verbs/registrations.js';

const MIN_FRAGMENT = 16 * KiB;

/** A wait for an MR reference. */
export interface Claim {
  /** It is read anew at each try, since a send that is revoked changes its buffer. */
  readonly span: Span;
  readonly byPointer: boolean;
  readonly hasEnded: boolean;
  /** The reference may cover only the start of the span. */
  grant(ref: MrRef): void;
  refuse(error: RdmaError): void;
}

/** A registration pins whole pages, however short its buffer is. */
function costOf({ bytes, registered, proxyKey }: MrRef): number {
  const { pageSize } = core();
  return (registered ?? proxyKey) === undefined ? bytes : roundUp(bytes, pageSize) + pageSize;
}

/** Bounds what transfers of one kind register at a time. Each has its own, since one may wait for another at the peer. */
export class PinBudget {
  readonly #registrar: Registrar;
  readonly #direction: Direction;
  readonly #share: () => number;
  readonly #claims = new Fifo<Claim>();
  readonly #charged = new Set<MrRef>();
  #used = 0;

  constructor(registrar: Registrar, direction: Direction, share: () => number) {
    this.#registrar = registrar;
    this.#direction = direction;
    this.#share = share;
  }

  get used(): number {
    return this.#used;
  }

  /** An MR reference to the whole span, if one is to be had now. */
  tryAcquire(span: Span, byPointer: boolean): MrRef | undefined {
    try {
      if (this.#registrar.isRegistered(span, this.#direction, byPointer)) return this.#acquire(span, byPointer);
      const fits = this.#claims.length === 0 && this.#used + span.bytes <= this.#share();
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
    if (this.#charged.delete(ref)) this.#used -= costOf(ref);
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
    const most = Math.max(this.#share(), MIN_FRAGMENT);
    let bytes = Math.min(span.bytes, most);
    if (this.#used + bytes > most) return 'later';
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
    this.#used += costOf(ref);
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

/** The four leave half of what is free under the memlock limit to pools and connections. */
export class PinBudgets {
  /** For what peers may read before they have matched it. */
  readonly unmatched: PinBudget;
  /** For what they have asked for with a CTS. */
  readonly matched: PinBudget;
  /** For what we read into. */
  readonly sinks: PinBudget;
  /** For what we write into windows. */
  readonly sources: PinBudget;
  readonly #registrations: Registrations;
  /** The first share. Without a descriptor to read /proc with, there seems to be no limit later on. */
  readonly #maxShare: number;
  #share = 0;
  /** The turnover at which `#share` is out of date. */
  #staleAt = 0;

  constructor({ registrar, registrations }: Pick<DeviceContext, 'registrar' | 'registrations'>) {
    const share = (): number => (registrations.turnover < this.#staleAt ? this.#share : this.#measure(this.#maxShare));
    const { regionLimit } = registrations;
    this.#registrations = registrations;
    this.unmatched = new PinBudget(registrar, 'exposed', share);
    this.matched = new PinBudget(registrar, 'exposed', share);
    this.sinks = new PinBudget(registrar, 'sink', share);
    this.sources = new PinBudget(registrar, 'source', share);
    // A fragment need not begin on a page.
    this.#maxShare = this.#measure(Math.min(GiB, regionLimit - Math.min(MiB, regionLimit / 2)));
  }

  /** It reads /proc, so it runs only when pools and connections have changed by as much as one budget. */
  #measure(most: number): number {
    const held = this.unmatched.used + this.matched.used + this.sinks.used + this.sources.used;
    this.#share = Math.min(most, Math.floor((this.#registrations.reclaimFreeBytes() + held) / 8));
    this.#staleAt = this.#registrations.turnover + Math.max(this.#share, 1);
    return this.#share;
  }
}
