import type { Pool } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import type { Engine } from './engine.js';
import { FIRST_FREE_CONTEXT } from './group.js';
import type { Openings } from './shm-link/openings.js';
import type { VerbsLink } from './verbs-link/index.js';
import type { Windows } from './windows/windows.js';

/** Where collectives get their temporary memory. The benchmarks have other sources, to compare. */
export interface ScratchSource {
  take(bytes: number): Span;
  giveBack(span: Span): void;
}

/** If the pool has no room, ordinary memory serves. */
export function poolScratch(pool: Pool): ScratchSource {
  const { heap } = pool;
  return {
    take(bytes: number): Span {
      const extent = heap.tryAllocate(bytes, 'internal');
      return extent === undefined ? Span.of('scratch', Buffer.allocUnsafeSlow(bytes)) : Span.ofExtent(extent);
    },
    giveBack({ extent }: Span): void {
      if (extent !== undefined) heap.free(extent);
    },
  };
}

interface Locality {
  /** Takes a rank of the world. */
  hostOf(rank: number): number;
  /** Missing if no other rank is on this host. */
  readonly openings: Openings | undefined;
}

/** What all the communicators of one rank share. */
export class Job {
  scratch: ScratchSource;
  /** Set where the ranks of one host share memory. */
  locality: Locality | undefined = undefined;
  /** Set where some rank is reached over verbs. It can reach any rank. */
  nic: VerbsLink | undefined = undefined;
  windows: Windows | undefined = undefined;
  /** What the copies of sends that were given up take, until they are received. */
  abandonedBytes = 0;
  #contexts = FIRST_FREE_CONTEXT;

  constructor(
    readonly engine: Engine,
    readonly pool: Pool,
  ) {
    this.scratch = poolScratch(pool);
  }

  /** Reserves a context for a new communicator, and the one after it. */
  newContext(): number {
    this.#contexts += 2;
    return this.#contexts - 2;
  }
}
