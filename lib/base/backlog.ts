export interface Waiting<T> {
  ahead: T | undefined;
  behind: T | undefined;
}

/** A queue that any item can leave in constant time. The items hold the links, so joining allocates nothing. */
export class Backlog<T extends Waiting<T>> {
  length = 0;
  #first: T | undefined;
  #last: T | undefined;

  push(item: T): void {
    item.ahead = this.#last;
    if (this.#last === undefined) this.#first = item;
    else this.#last.behind = item;
    this.#last = item;
    this.length++;
  }

  peek(): T | undefined {
    return this.#first;
  }

  shift(): T | undefined {
    const item = this.#first;
    if (item !== undefined) this.remove(item);
    return item;
  }

  /** Returns whether it was waiting. It must be in no other backlog. */
  remove(item: T): boolean {
    const { ahead, behind } = item;
    if (ahead !== undefined) ahead.behind = behind;
    else if (item === this.#first) this.#first = behind;
    else return false;
    if (behind === undefined) this.#last = ahead;
    else behind.ahead = ahead;
    item.ahead = undefined;
    item.behind = undefined;
    this.length--;
    return true;
  }

  toArray(most: number = this.length): T[] {
    const items: T[] = [];
    for (let item = this.#first; item !== undefined && items.length < most; item = item.behind) items.push(item);
    return items;
  }

  /** Empties the queue, and returns what it held. */
  drain(): T[] {
    const items = this.toArray();
    while (this.length > 0) this.shift();
    return items;
  }
}
