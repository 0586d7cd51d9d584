// One-sided operations, of which the peer's process hears nothing.
import type { RdmaError } from '../../base/errors.js';
import type { Span } from '../../memory/span.js';
import type { Mr } from '../../verbs/mr.js';
import type { MrRef } from '../../verbs/registrar.js';
import { RDMA_WRITE } from '../../verbs/work-requests.js';
import type { Done } from '../link.js';
import type { Allowance } from './allowance.js';
import type { Carrier } from './pulls.js';
import type { Action } from './wire.js';

/** An RDMA write, read or atomic. The span is not empty, and is pinned until `done`. */
export interface Reach extends Action {
  readonly span: Span;
  readonly rkey: number;
  readonly remoteAddress: number;
  readonly done: Done;
}

/** The reaches into one peer's memory. */
export class Reaches {
  /** With the lease of the piece that is under way. */
  readonly #active = new Map<Reach, MrRef | undefined>();

  constructor(
    readonly carrier: Carrier,
    readonly sources: Allowance,
    readonly sinks: Allowance,
  ) {}

  add(reach: Reach): void {
    this.#advance(reach, 0);
  }

  uses(key: Mr): boolean {
    return [...this.#active.values()].some((lease) => lease?.key === key);
  }

  /** Only once the queue pair is destroyed. */
  abandon(error: RdmaError): void {
    const all = [...this.#active];
    this.#active.clear();
    for (const [reach, lease] of all) if (lease !== undefined) this.#allowanceOf(reach).release(lease, 0);
    for (const [{ done }] of all) done(error);
  }

  #allowanceOf({ opcode }: Reach): Allowance {
    return opcode === RDMA_WRITE ? this.sources : this.sinks;
  }

  #advance(reach: Reach, progress: number): void {
    this.#active.set(reach, undefined);
    this.#allowanceOf(reach).claim({
      span: reach.span.slice(progress, reach.span.bytes - progress),
      byPointer: reach.opcode !== RDMA_WRITE && this.carrier.copiesByPointer,
      isVoid: () => !this.#active.has(reach),
      grant: (lease) => this.#post(reach, progress, lease),
      refuse: (error) => this.#end(reach, error),
    });
  }

  #post(reach: Reach, progress: number, lease: MrRef): void {
    const { address, bytes, key } = lease;
    const allowance = this.#allowanceOf(reach);
    const finish = (): void => {
      const error = allowance.release(lease, bytes);
      if (error === undefined && progress + bytes < reach.span.bytes) this.#advance(reach, progress + bytes);
      else this.#end(reach, error);
      allowance.serve();
    };
    this.#active.set(reach, lease);
    const { lkey } = key as Mr;
    const remoteAddress = reach.remoteAddress + progress;
    this.carrier.carry({ action: reach, address, lkey, remoteAddress, rkey: reach.rkey, remaining: bytes, finish });
  }

  #end(reach: Reach, error: RdmaError | undefined): void {
    if (this.#active.delete(reach)) reach.done(error);
  }
}
