import type { Span } from '../../memory/span.js';
import type { Job, ScratchSource } from '../job.js';
import { THRESHOLDS } from './algorithms/thresholds.js';

/** Pinned scratch. The job's source may be replaced meanwhile, so it remembers its own. */
export interface Loan {
  readonly span: Span;
  readonly source: ScratchSource;
  readonly small: boolean;
}

/** Lends the job's scratch, and keeps one small piece from call to call. */
export class ScratchLender {
  readonly #job: Job;
  #kept: Loan | undefined = undefined;

  constructor(job: Job) {
    this.#job = job;
  }

  borrow(bytes: number): Loan {
    const source = this.#job.scratch;
    const small = bytes <= THRESHOLDS.keptScratch;
    if (this.#kept?.source !== source || this.#job.pool.heap.closed) this.release();
    let loan = small ? this.#kept : undefined;
    if (loan === undefined) loan = { span: source.take(small ? THRESHOLDS.keptScratch : bytes), source, small };
    else this.#kept = undefined;
    loan.span.pin();
    return loan;
  }

  giveBack(loan: Loan): void {
    loan.span.unpin();
    if (loan.small && this.#kept === undefined && this.#job.engine.refusal === undefined) this.#kept = loan;
    else loan.source.giveBack(loan.span);
  }

  /** Closing a pool wipes its scratch. */
  requireIntact({ span }: Loan): void {
    if (span.extent !== undefined) this.#job.pool.heap.requireOpen();
  }

  /** Gives up the piece that is kept. */
  release(): void {
    this.#kept?.source.giveBack(this.#kept.span);
    this.#kept = undefined;
  }
}
