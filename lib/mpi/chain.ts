/** An item's place in a chain. */
export class Place<T> {
  previous: Place<T> | undefined = undefined;
  next: Place<T> | undefined = undefined;

  constructor(
    readonly item: T,
    readonly key: number,
  ) {}
}

interface Ends<T> {
  first: Place<T>;
  last: Place<T>;
}

/** A queue for each key, from which any item can be taken in constant time. */
export class Chains<T> {
  readonly #ends = new Map<number, Ends<T>>();

  first(key: number): T | undefined {
    return this.#ends.get(key)?.first.item;
  }

  append(key: number, item: T): Place<T> {
    const place = new Place(item, key);
    const ends = this.#ends.get(key);
    if (ends === undefined) this.#ends.set(key, { first: place, last: place });
    else {
      place.previous = ends.last;
      ends.last.next = place;
      ends.last = place;
    }
    return place;
  }

  remove({ key, previous, next }: Place<T>): void {
    if (previous === undefined && next === undefined) {
      this.#ends.delete(key);
      return;
    }
    const ends = this.#ends.get(key) as Ends<T>;
    if (previous === undefined) ends.first = next as Place<T>;
    else previous.next = next;
    if (next === undefined) ends.last = previous as Place<T>;
    else next.previous = previous;
  }

  /** The chain must not change during the walk. */
  *items(key: number): Iterable<T> {
    for (let place = this.#ends.get(key)?.first; place !== undefined; place = place.next) yield place.item;
  }

  /** Key by key, from the key that has had items for longest. */
  *all(): Iterable<T> {
    for (const key of this.#ends.keys()) yield* this.items(key);
  }
}
