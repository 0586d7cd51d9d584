import { PageAllocator, type Run } from './page-allocator.js';

/** The unit of the allocator and of the translation table, whatever the host's own page size. */
export const PAGE = 4096;
/** The alignment of every allocation: a cache line. */
export const LINE = 64;

/** The largest multiples of a line that fit in a page 64, 32, 21, ... 2 times. */
const SLOT_SIZES = [64, 128, 192, 256, 320, 384, 512, 640, 768, 1024, 1344, 2048];
const MAX_SLOT = 2048;

/** One page, cut into equal slots. */
interface Slab<Region> {
  readonly run: Run<Region>;
  readonly sizeClass: number;
  readonly freeOffsets: number[];
  /** Its place among the slabs of its class that have room. */
  position: number;
}

export interface Block<Region> {
  readonly run: Run<Region>;
  readonly slab: Slab<Region> | undefined;
  readonly offset: number;
  /** At least what was asked for. */
  readonly bytes: number;
}

/** Places blocks in regions: small ones in slabs by size class, the others on whole pages. It touches no memory. */
export class Allocator<Region> {
  readonly #pages = new PageAllocator<Region>();
  readonly #slabsWithRoom: Slab<Region>[][] = SLOT_SIZES.map(() => []);
  readonly #wholePagesOnly: boolean;

  constructor(wholePagesOnly: boolean) {
    this.#wholePagesOnly = wholePagesOnly;
  }

  addRegion(region: Region, bytes: number): void {
    this.#pages.addRegion(region, bytes / PAGE);
  }

  allocate(bytes: number): Block<Region> | undefined {
    if (bytes <= MAX_SLOT && !this.#wholePagesOnly) return this.#allocateSlot(bytes);
    const run = this.#pages.allocate(Math.max(1, Math.ceil(bytes / PAGE)));
    return run && { run, slab: undefined, offset: run.firstPage * PAGE, bytes: run.pages * PAGE };
  }

  release({ run, slab, offset, bytes }: Block<Region>): void {
    if (slab !== undefined) {
      const free = slab.freeOffsets.push(offset);
      if (free === 1) this.#list(slab);
      if (free < Math.floor(PAGE / bytes)) return;
      this.#unlist(slab);
    }
    this.#pages.release(run);
  }

  /** The free whole pages. */
  freeExtents(): { region: Region; offset: number; bytes: number }[] {
    return Array.from(this.#pages.freeRuns(), ({ region, firstPage, pages }) => ({
      region,
      offset: firstPage * PAGE,
      bytes: pages * PAGE,
    }));
  }

  #allocateSlot(bytes: number): Block<Region> | undefined {
    let sizeClass = 0;
    while (SLOT_SIZES[sizeClass] < bytes) sizeClass++;
    const slab = this.#slabsWithRoom[sizeClass].at(-1) ?? this.#addSlab(sizeClass);
    if (slab === undefined) return undefined;
    const offset = slab.freeOffsets.pop() as number;
    if (slab.freeOffsets.length === 0) this.#unlist(slab);
    return { run: slab.run, slab, offset, bytes: SLOT_SIZES[sizeClass] };
  }

  #addSlab(sizeClass: number): Slab<Region> | undefined {
    const run = this.#pages.allocate(1);
    if (run === undefined) return undefined;
    const slab: Slab<Region> = { run, sizeClass, freeOffsets: [], position: 0 };
    const size = SLOT_SIZES[sizeClass];
    for (let slot = Math.floor(PAGE / size) - 1; slot >= 0; slot--) {
      slab.freeOffsets.push(run.firstPage * PAGE + slot * size);
    }
    this.#list(slab);
    return slab;
  }

  #list(slab: Slab<Region>): void {
    slab.position = this.#slabsWithRoom[slab.sizeClass].push(slab) - 1;
  }

  #unlist(slab: Slab<Region>): void {
    const slabs = this.#slabsWithRoom[slab.sizeClass];
    const last = slabs.pop() as Slab<Region>;
    if (last === slab) return;
    last.position = slab.position;
    slabs[slab.position] = last;
  }
}
