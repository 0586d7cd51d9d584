// The time that goes to registration, deregistration and unmaps. The benchmark wraps those calls in its own process,
// so the library has no clock in them.
import type { Lwk } from '../lwk/lwk.js';
import { verbs } from '../verbs/addon.js';

export const OVERHEADS = ['registrationNs', 'deregistrationNs', 'unmapNs'] as const;
export type Overhead = (typeof OVERHEADS)[number];
export type Overheads = Record<Overhead, number>;

export function overheadsFrom(nsOf: (overhead: Overhead, index: number) => number): Overheads {
  return Object.fromEntries(OVERHEADS.map((overhead, index) => [overhead, nsOf(overhead, index)])) as Overheads;
}

/** Adds up the time of each overhead. Where one call makes another, as an unmap deregisters, nothing counts twice. */
export class Stopwatch {
  readonly #now: () => bigint;
  #spent = overheadsFrom(() => 0);
  #running: Overhead | undefined;
  #since = 0n;

  constructor(now: () => bigint = process.hrtime.bigint) {
    this.#now = now;
  }

  time<T>(overhead: Overhead, work: () => T): T {
    const outer = this.#running;
    this.#switchTo(overhead);
    try {
      return work();
    } finally {
      this.#switchTo(outer);
    }
  }

  /** Returns the totals, and starts again from zero. */
  take(): Overheads {
    const spent = this.#spent;
    this.#spent = overheadsFrom(() => 0);
    return spent;
  }

  #switchTo(overhead: Overhead | undefined): void {
    const now = this.#now();
    if (this.#running !== undefined) this.#spent[this.#running] += Number(now - this.#since);
    this.#running = overhead;
    this.#since = now;
  }
}

/** From now on, times every `ibv_reg_mr` and `ibv_dereg_mr` of this process, also those that the library makes unasked. */
export function timeVerbs(stopwatch: Stopwatch): void {
  const addon = verbs();
  class TimedRegion extends addon.MemoryRegion {
    override close(): void {
      stopwatch.time('deregistrationNs', () => super.close());
    }
  }
  addon.MemoryRegion = new Proxy(TimedRegion, {
    construct: (Region, args) => stopwatch.time('registrationNs', () => Reflect.construct(Region, args)),
  });
}

const OFFLOADED: Partial<Record<string, Overhead>> = { ibv_reg_mr: 'registrationNs', ibv_dereg_mr: 'deregistrationNs' };

/** Times an LWK's unmaps, and its round trips to the proxy for the two verbs. */
export function timeLwk(stopwatch: Stopwatch, { backing }: Lwk): void {
  const { offloader } = backing;
  const [callSync, detach] = [offloader.callSync.bind(offloader), backing.detach.bind(backing)];
  offloader.callSync = (request) => {
    const overhead = OFFLOADED[request[0]];
    return overhead === undefined ? callSync(request) : stopwatch.time(overhead, () => callSync(request));
  };
  backing.detach = (placement) => stopwatch.time('unmapNs', () => detach(placement));
}
