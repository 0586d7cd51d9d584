/** Seeded random choices, by Marsaglia's xorshift128. */
export class Random {
  #state = new Uint32Array(4);

  /** Any integers. Seeds that differ by little still give unrelated choices. */
  constructor(...seeds) {
    let hash = 0x811c9dc5;
    for (const index of this.#state.keys()) {
      for (const seed of [...seeds, index]) {
        hash = Math.imul(hash ^ seed, 0x85ebca6b);
        hash ^= hash >>> 13;
      }
      this.#state[index] = hash;
    }
  }

  uint32() {
    const state = this.#state;
    const mixed = state[0] ^ (state[0] << 11);
    state[0] = state[1];
    state[1] = state[2];
    state[2] = state[3];
    state[3] ^= (state[3] >>> 19) ^ mixed ^ (mixed >>> 8);
    return state[3];
  }

  /** An integer from 0 to `limit` − 1. */
  below(limit) {
    return Math.floor((this.uint32() / 2 ** 32) * limit);
  }

  oneIn(times) {
    return this.below(times) === 0;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  /** Merges lists at random, and keeps the order within each. */
  interleave(lists) {
    const turns = this.shuffle(lists.flatMap((list, index) => list.map(() => index)));
    const taken = lists.map(() => 0);
    return turns.map((index) => lists[index][taken[index]++]);
  }

  shuffle(list) {
    return list
      .map((item) => ({ item, key: this.uint32() }))
      .sort((a, b) => a.key - b.key)
      .map(({ item }) => item);
  }
}
