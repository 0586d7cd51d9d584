import { LINE, PAGE } from './allocator.js';

const LINES_PER_PAGE = PAGE / LINE;
/** V8 folds a module's own constants into the code, but loads an imported one, and would then really divide. */
const PAGES_PER_BYTE = 1 / PAGE;

/**
 * Finds the id that was last entered for an address, in one load, or two in a page that small blocks share. Entries
 * are never erased, so the caller checks that the id's extent is live and holds the address.
 */
export class PageTable {
  readonly #base: number;
  /** For each page: an id, or the complement of its row in #lines. */
  readonly #pages: Int32Array;
  #lines = new Int32Array(16 * LINES_PER_PAGE);
  #rows = 0;
  /** For each page: one more than its row, which it keeps for the next time that it is shared. */
  readonly #rowOfPage: Int32Array;

  constructor(base: number, span: number) {
    this.#base = base;
    this.#pages = new Int32Array(span / PAGE);
    this.#rowOfPage = new Int32Array(span / PAGE);
  }

  /** The block is whole pages, or whole lines within one page. */
  enter(address: number, bytes: number, id: number): void {
    const offset = address - this.#base;
    const page = Math.floor(offset / PAGE);
    if (bytes >= PAGE) {
      this.#pages.fill(id, page, page + bytes / PAGE);
      return;
    }
    this.#rowOfPage[page] ||= this.#addRow();
    const row = this.#rowOfPage[page] - 1;
    this.#pages[page] = ~row;
    const first = row * LINES_PER_PAGE + (offset % PAGE) / LINE;
    this.#lines.fill(id, first, first + bytes / LINE);
  }

  /** Returns 0 outside the table. */
  find(address: number): number {
    const pages = this.#pages;
    const position = (address - this.#base) * PAGES_PER_BYTE;
    if (!(position >= 0 && position < pages.length)) return 0;
    const page = position | 0;
    const entry = pages[page];
    return entry >= 0 ? entry : this.#lines[~entry * LINES_PER_PAGE + (((position - page) * LINES_PER_PAGE) | 0)];
  }

  #addRow(): number {
    if (this.#rows * LINES_PER_PAGE === this.#lines.length) {
      const larger = new Int32Array(2 * this.#lines.length);
      larger.set(this.#lines);
      this.#lines = larger;
    }
    return ++this.#rows;
  }
}
