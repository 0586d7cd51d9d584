/** A run of pages in one region, linked to its neighbours by address and, while free, to its size class. */
export class Run<Region> {
  free = false;
  before: Run<Region> | undefined;
  after: Run<Region> | undefined;
  previousFree: Run<Region> | undefined;
  nextFree: Run<Region> | undefined;

  constructor(
    readonly region: Region,
    readonly firstPage: number,
    public pages: number,
  ) {}
}

const CLASSES_PER_DOUBLING = 8;
const CLASSES = 8 * 32;

/** Exact below 16 pages; above, eight classes to each power of two. */
function classOf(pages: number): number {
  const shift = Math.max(0, 28 - Math.clz32(pages));
  return shift * CLASSES_PER_DOUBLING + (pages >>> shift);
}

/** Segregated fit with immediate coalescing, after TLSF. Runs in different regions never merge. */
export class PageAllocator<Region> {
  readonly #heads: (Run<Region> | undefined)[] = new Array(CLASSES).fill(undefined);
  readonly #occupied = new Int32Array(CLASSES / 32);

  addRegion(region: Region, pages: number): void {
    this.#insert(new Run(region, 0, pages));
  }

  /** Fails only if no free run is long enough. */
  allocate(pages: number): Run<Region> | undefined {
    const run = this.#find(pages);
    if (run === undefined) return undefined;
    this.#remove(run);
    if (run.pages > pages) {
      const rest = new Run(run.region, run.firstPage + pages, run.pages - pages);
      rest.before = run;
      rest.after = run.after;
      if (run.after !== undefined) run.after.before = rest;
      run.after = rest;
      run.pages = pages;
      this.#insert(rest);
    }
    return run;
  }

  release(run: Run<Region>): void {
    const { before, after } = run;
    if (after?.free) {
      this.#remove(after);
      absorb(run, after);
    }
    if (before?.free) {
      this.#remove(before);
      absorb(before, run);
      this.#insert(before);
    } else this.#insert(run);
  }

  *freeRuns(): Generator<Run<Region>> {
    for (const head of this.#heads) {
      for (let run = head; run !== undefined; run = run.nextFree) yield run;
    }
  }

  #find(pages: number): Run<Region> | undefined {
    const ownClass = classOf(pages);
    let run = this.#heads[ownClass];
    if (run !== undefined && run.pages >= pages) return run;
    const larger = this.#firstFrom(ownClass + 1);
    if (larger !== undefined) return larger;
    while (run !== undefined && run.pages < pages) run = run.nextFree;
    return run;
  }

  #firstFrom(sizeClass: number): Run<Region> | undefined {
    for (let word = sizeClass >> 5, mask = -1 << (sizeClass & 31); word < this.#occupied.length; word++, mask = -1) {
      const bits = this.#occupied[word] & mask;
      if (bits !== 0) return this.#heads[word * 32 + 31 - Math.clz32(bits & -bits)];
    }
    return undefined;
  }

  #insert(run: Run<Region>): void {
    const sizeClass = classOf(run.pages);
    const head = this.#heads[sizeClass];
    run.free = true;
    run.previousFree = undefined;
    run.nextFree = head;
    if (head !== undefined) head.previousFree = run;
    this.#heads[sizeClass] = run;
    this.#occupied[sizeClass >> 5] |= 1 << (sizeClass & 31);
  }

  #remove(run: Run<Region>): void {
    const { previousFree, nextFree } = run;
    run.free = false;
    run.previousFree = run.nextFree = undefined;
    if (nextFree !== undefined) nextFree.previousFree = previousFree;
    if (previousFree !== undefined) {
      previousFree.nextFree = nextFree;
      return;
    }
    const sizeClass = classOf(run.pages);
    this.#heads[sizeClass] = nextFree;
    if (nextFree === undefined) this.#occupied[sizeClass >> 5] &= ~(1 << (sizeClass & 31));
  }
}

function absorb<Region>(first: Run<Region>, second: Run<Region>): void {
  first.pages += second.pages;
  first.after = second.after;
  if (second.after !== undefined) second.after.before = first;
}
