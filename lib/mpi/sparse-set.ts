/** Few enough that a word is a small integer to V8. */
const WORD_BITS = 30;

/** Integers of 0 or more, at about a byte each where they lie close together. */
export class SparseSet {
  readonly #words = new Map<number, number>();

  add(value: number): void {
    const index = Math.floor(value / WORD_BITS);
    this.#words.set(index, (this.#words.get(index) ?? 0) | (1 << (value % WORD_BITS)));
  }

  has(value: number): boolean {
    return ((this.#words.get(Math.floor(value / WORD_BITS)) ?? 0) & (1 << (value % WORD_BITS))) !== 0;
  }
}
