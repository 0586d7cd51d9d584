/** A queue whose `shift` stays constant in time however long it grows, which an array's does not. */
export class Fifo<T> {
  #slots: (T | undefined)[] = [undefined, undefined, undefined, undefined];
  #head = 0;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  push(item: T): void {
    if (this.#length === this.#slots.length) this.#grow();
    this.#slots[(this.#head + this.#length++) & (this.#slots.length - 1)] = item;
  }

  peek(): T | undefined {
    return this.#slots[this.#head];
  }

  shift(): T | undefined {
    if (this.#length === 0) return undefined;
    const item = this.#slots[this.#head];
    this.#slots[this.#head] = undefined;
    this.#head = (this.#head + 1) & (this.#slots.length - 1);
    this.#length--;
    return item;
  }

  toArray(): T[] {
    return Array.from(
      { length: this.#length },
      (_, i) => this.#slots[(this.#head + i) & (this.#slots.length - 1)] as T,
    );
  }

  /** Empties the queue, and returns what it held. */
  drain(): T[] {
    const items = this.toArray();
    while (this.#length > 0) this.shift();
    return items;
  }

  #grow(): void {
    const slots: (T | undefined)[] = this.toArray();
    for (let i = 0; i < this.#length; i++) slots.push(undefined);
    this.#slots = slots;
    this.#head = 0;
  }
}
