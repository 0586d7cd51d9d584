export interface ListNode<T> {
  prev: T | undefined;
  next: T | undefined;
}

/** A queue that any item can leave in constant time. The items hold the links, so joining allocates nothing. */
export class List<T extends ListNode<T>> {
  length = 0;
  #first: T | undefined;
  #last: T | undefined;

  push(item: T): void {
    item.prev = this.#last;
    if (this.#last === undefined) this.#first = item;
    else this.#last.next = item;
    this.#last = item;
    this.length++;
  }

  /** Puts `item` where `old` is. */
  replace(old: T, item: T): void {
    const { prev, next } = old;
    item.prev = prev;
    item.next = next;
    if (prev === undefined) this.#first = item;
    else prev.next = item;
    if (next === undefined) this.#last = item;
    else next.prev = item;
    old.prev = undefined;
    old.next = undefined;
  }

  peek(): T | undefined {
    return this.#first;
  }

  shift(): T | undefined {
    const item = this.#first;
    if (item !== undefined) this.remove(item);
    return item;
  }

  /** Returns whether the item was in the list. It must be in no other list. */
  remove(item: T): boolean {
    const { prev, next } = item;
    if (prev !== undefined) prev.next = next;
    else if (item === this.#first) this.#first = next;
    else return false;
    if (next === undefined) this.#last = prev;
    else next.prev = prev;
    item.prev = undefined;
    item.next = undefined;
    this.length--;
    return true;
  }

  toArray(most: number = this.length): T[] {
    const items: T[] = [];
    for (let item = this.#first; item !== undefined && items.length < most; item = item.next) items.push(item);
    return items;
  }

  /** Empties the queue, and returns what it held. */
  drain(): T[] {
    const items = this.toArray();
    while (this.length > 0) this.shift();
    return items;
  }
}
