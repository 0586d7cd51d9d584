// The checks that all ranks make together.
import type { WaitOptions } from '../base/deadline.js';
import { hasCode, RdmaError, toRdmaError } from '../base/errors.js';
import { formatSize, KiB } from '../base/size.js';
import { describeRank } from '../mpi/business-card.js';
import type { Communicator } from '../mpi/communicator.js';
import type { World } from '../mpi/world.js';
import { fill, pattern, type Verdict, type Verifier } from './check.js';

/** Up to here every two ranks exchange data. Beyond, those at a distance that is a power of two. */
const MAX_PAIRED = 32;
/** What connects all its ranks to each other runs in groups of at most this size. */
const MAX_GROUP = 16;
const EAGER_SIZES = [0, 8, 24, 100, 1000, 8 * KiB];
const BURST = 100;
const LARGE = 512 * KiB;

export class WorldChecks {
  readonly #world: World;
  readonly #wait: WaitOptions;

  constructor(world: World, timeoutMs: number) {
    this.#world = world;
    this.#wait = { timeoutMs };
  }

  async links(verify: Verifier): Promise<Verdict> {
    const { size } = this.#world;
    for (let distance = 1; distance < size; distance = size <= MAX_PAIRED ? distance + 1 : 2 * distance) {
      for (const bytes of [64, 32 * KiB]) await this.#shift(verify, distance, Buffer.alloc(bytes), Buffer.alloc(bytes));
    }
    return size <= MAX_PAIRED ? 'between every two ranks' : 'from every rank to those 1, 2, 4 and so on after it';
  }

  async eager(verify: Verifier): Promise<Verdict> {
    const shift = (bytes: number, tag: number): Promise<void> =>
      this.#shift(verify, 1, Buffer.alloc(bytes), Buffer.alloc(bytes), tag);
    for (const bytes of EAGER_SIZES) await shift(bytes, 0);
    await Promise.all(Array.from({ length: BURST }, (_, tag) => shift(EAGER_SIZES[tag % EAGER_SIZES.length], tag)));
    return `0 B to ${formatSize(8 * KiB)}, singly and ${BURST} at once`;
  }

  async rendezvous(verify: Verifier): Promise<Verdict> {
    const { pool } = this.#world;
    for (const bytes of [40 * KiB + 1, LARGE]) {
      const [out, into] = [pool.alloc(bytes), pool.alloc(bytes)];
      await this.#shift(verify, 1, out, into);
      await this.#shift(verify, 1, Buffer.alloc(bytes), Buffer.alloc(bytes));
      for (const array of [out, into]) pool.free(array, { detach: false });
    }
    return `up to ${formatSize(LARGE)}, from the pool and from ordinary memory`;
  }

  async collectives(verify: Verifier): Promise<Verdict> {
    const world = this.#world;
    const { rank, size } = world;
    await world.barrier(this.#wait);
    for (const count of [1, 32 * KiB]) {
      const sums = Int32Array.from({ length: count }, (_, i) => i + rank);
      await world.allreduce(sums, this.#wait);
      verify.bytes(
        `an allreduce of ${count} integers`,
        sums,
        sums.map((_, i) => i * size + (size * (size - 1)) / 2),
      );
    }
    const root = size - 1;
    const shared = rank === root ? pattern(LARGE / 2, root) : Buffer.alloc(LARGE / 2);
    await world.broadcast(shared, { root, ...this.#wait });
    verify.bytes('a broadcast', shared, pattern(shared.length, root));

    const group = await this.#group();
    const blocks = (seedOf: (peer: number) => number): Buffer =>
      Buffer.concat(Array.from({ length: group.size }, (_, peer) => pattern(KiB, seedOf(peer))));
    const into = Buffer.alloc(group.size * KiB);
    await group.alltoall(
      blocks((peer) => group.rank * MAX_GROUP + peer),
      { into, ...this.#wait },
    );
    verify.bytes(
      'an alltoall',
      into,
      blocks((peer) => peer * MAX_GROUP + group.rank),
    );
    return 'barrier, allreduce, broadcast and alltoall';
  }

  async windows(verify: Verifier): Promise<Verdict> {
    const group = await this.#group();
    const { rank, size } = group;
    const [next, previous] = [(rank + 1) % size, (rank + size - 1) % size];
    const words = group.alloc(BigInt64Array, 1 + 8 * KiB).fill(1000n);
    const bytes = 8 * (words.length - 1);
    const window = await group.createWindow(words, this.#wait);
    await window.put(pattern(bytes, rank), { to: next, offset: 1, ...this.#wait });
    await window.fence(this.#wait);
    verify.bytes('a put', words.subarray(1), pattern(bytes, previous));
    const back = Buffer.alloc(bytes);
    await window.get(back, { from: next, offset: 1, ...this.#wait });
    verify.bytes('a get', back, pattern(bytes, rank));
    const added = await window.fetchAdd(5n, { rank: next, ...this.#wait }).catch((thrown: unknown) => {
      if (!hasCode(thrown, 'ERR_NO_ATOMICS')) throw thrown;
    });
    const word = new BigInt64Array(1);
    await window.get(word, { from: next, ...this.#wait });
    await window.fence(this.#wait);
    if (added === undefined) return 'put and get; the device has no atomics';
    verify.value('the result of a fetch-add', added, 1000n);
    verify.value('the word after a fetch-add', word[0], 1005n);
    return 'put, get and fetch-add';
  }

  /** Its ranks are far apart in the world, and so on different hosts. */
  #group(): Promise<Communicator> {
    const { rank, size } = this.#world;
    return this.#world.split({ color: rank % Math.ceil(size / MAX_GROUP), ...this.#wait });
  }

  /** Sends to the rank so far after this one, and receives from the one so far before it. */
  async #shift(verify: Verifier, distance: number, out: Buffer, into: Buffer, tag: number = 0): Promise<void> {
    const world = this.#world;
    const { rank, size } = world;
    const [to, from] = [(rank + distance) % size, (rank + size - distance) % size];
    const naming =
      (peer: number, words: string) =>
      async (thrown: unknown): Promise<never> => {
        const { code, message } = toRdmaError(thrown);
        throw new RdmaError(code, `${words} ${describeRank(peer, await world.profileOf(peer))} failed. ${message}`);
      };
    await Promise.all([
      world.recv(into, { from, tag, ...this.#wait }).catch(naming(from, 'A receive from')),
      world.send(fill(out, rank + tag), { to, tag, ...this.#wait }).catch(naming(to, 'A send to')),
    ]);
    verify.bytes(`a message of ${into.length} bytes from rank ${from}`, into, pattern(into.length, from + tag));
  }
}
