// One rank's arguments of one collective, checked.
import type { ElementType } from '../../memory/element-types.js';
import type { Span } from '../../memory/span.js';
import type { Operator } from './operators.js';

export const enum Kind {
  Barrier,
  Broadcast,
  Reduce,
  Allreduce,
  ReduceScatter,
  Scan,
  ExclusiveScan,
  Gather,
  Scatter,
  Allgather,
  Alltoall,
  // These two are only in signatures, so that their allgathers can be told from a user's.
  Split,
  Dup,
}

/** Where each rank's block of a buffer begins, in elements, and at last where the buffer ends. */
export type Starts = readonly number[];

export class Call {
  constructor(
    readonly kind: Kind,
    /** See signature.ts. */
    readonly signature: number,
    /** The count on which all ranks agree. Where only the two ends of each transfer do, there is none. */
    readonly count: number | undefined,
    readonly root: number,
    readonly type: ElementType,
    readonly operator: Operator | undefined,
    readonly input: Span,
    readonly output: Span,
    /** The elements in each block of a buffer that has no starts. Away from the root, those in this rank's block. */
    readonly block: number = 0,
    readonly inputStarts: Starts | undefined = undefined,
    readonly outputStarts: Starts | undefined = undefined,
  ) {}

  inputStart(rank: number): number {
    return this.inputStarts === undefined ? rank * this.block : this.inputStarts[rank];
  }

  outputStart(rank: number): number {
    return this.outputStarts === undefined ? rank * this.block : this.outputStarts[rank];
  }
}
