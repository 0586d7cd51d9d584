import { Fifo } from '../base/fifo.js';
import { PAGE } from '../memory/allocator.js';
import { PageAllocator, type Run } from '../memory/page-allocator.js';

/** Hands out the addresses of a range from the top down, with no regard to the pages behind them. */
export class AddressZone {
  readonly #pages = new PageAllocator<undefined>();
  readonly #runs = new Map<number, Run<undefined>>();
  readonly #quarantine: Fifo<Run<undefined>> | undefined;

  /** With `reuse` as `'last'`, an address that was released is used again only when no other will do. */
  constructor(
    readonly start: number,
    readonly bytes: number,
    reuse: 'first' | 'last',
  ) {
    this.#pages.addRegion(undefined, bytes / PAGE);
    this.#quarantine = reuse === 'last' ? new Fifo() : undefined;
  }

  holds(address: number): boolean {
    return address >= this.start && address < this.start + this.bytes;
  }

  take(bytes: number): number | undefined {
    let run = this.#pages.allocate(bytes / PAGE);
    while (run === undefined) {
      const oldest = this.#quarantine?.shift();
      if (oldest === undefined) return undefined;
      this.#pages.release(oldest);
      run = this.#pages.allocate(bytes / PAGE);
    }
    const address = this.start + this.bytes - run.firstPage * PAGE - bytes;
    this.#runs.set(address, run);
    return address;
  }

  release(address: number): void {
    const run = this.#runs.get(address) as Run<undefined>;
    this.#runs.delete(address);
    if (this.#quarantine === undefined) this.#pages.release(run);
    else this.#quarantine.push(run);
  }
}
