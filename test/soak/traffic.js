// Random operations on a world, each checked against what it must give. Every rank draws the same ones.
import assert from 'node:assert/strict';
import { all, randomStream } from './common.js';

const COUNTER_BYTES = 8;

const bytesOf = (view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength);
/** Its length is odd, so a misplaced chunk shows. */
const stamp = (step, rank) => `${step.toString(36).padStart(7, '.')}/${rank}`;

function check(view, step, rank) {
  const right = bytesOf(view).equals(Buffer.alloc(view.byteLength, stamp(step, rank)));
  assert(right, `step ${step}: ${view.byteLength} bytes from rank ${rank} are wrong`);
}

/** The sum over ranks 0 to `last` of `numbers`. */
function checkSums(array, step, last) {
  const base = (last * (last + 1)) / 2;
  const wrong = array.findIndex((value, index) => value !== base + (last + 1) * (step + index));
  assert.equal(wrong, -1, `step ${step}: a sum is wrong`);
}

const OPERATIONS = {
  async ring({ world, step, bytes, to, from, make, stamped, wait }) {
    const into = make(Uint8Array, bytes);
    await world.sendrecv(stamped(bytes), into, { to, from, tag: step, ...wait });
    check(into, step, from);
  },

  burst({ world, step, random, bytes, to, from, make, stamped, wait }) {
    const sizes = Array.from({ length: 1 + random(40) }, () => random.size(2 + (bytes >> 3)));
    return all(
      sizes.flatMap((size) => {
        const into = make(Uint8Array, size);
        const received = world.recv(into, { from, tag: step, ...wait }).then(() => check(into, step, from));
        return [received, world.send(stamped(size), { to, tag: step, ...wait })];
      }),
    );
  },

  async fromAnyone({ world, step, bytes, to, from, stamped }) {
    // A death ends a receive from any rank only once, and whoever it was waiting for.
    const named = () => world.recvNew({ from, tag: step });
    const received = world.failedRanks.length > 0 ? named() : world.recvNew({ tag: step }).catch(named);
    const [{ data }] = await all([received, world.send(stamped(bytes), { to, tag: step })]);
    assert.equal(data.length, bytes);
    check(data, step, from);
  },

  async value({ world, step, bytes, to, from }) {
    const valueFrom = (rank) => ({ step, rank, text: 'x'.repeat(bytes >> 4) });
    const sent = world.sendValue(valueFrom(world.rank), { to, tag: step });
    const [{ value }] = await all([world.recvValue({ from, tag: step }), sent]);
    assert.deepEqual(value, valueFrom(from));
  },

  barrier: ({ world, wait }) => world.barrier(wait),

  async broadcast({ world, step, bytes, root, stamped, wait }) {
    const buffer = stamped(bytes);
    await world.broadcast(buffer, { root, ...wait });
    check(buffer, step, root);
  },

  async allreduce({ world, step, numbers, wait }) {
    const array = numbers();
    await world.allreduce(array, wait);
    checkSums(array, step, world.size - 1);
  },

  async reduce({ world, step, root, numbers, wait }) {
    const array = numbers();
    await world.reduce(array, { root, ...wait });
    if (world.rank === root) checkSums(array, step, world.size - 1);
  },

  async scan({ world, step, numbers, wait }) {
    const array = numbers();
    await world.scan(array, wait);
    checkSums(array, step, world.rank);
  },

  async allgather({ world, step, bytes, make, stamped, wait }) {
    const into = make(Uint8Array, bytes * world.size);
    await world.allgather(stamped(bytes), { into, ...wait });
    for (let rank = 0; rank < world.size; rank++) check(into.subarray(rank * bytes, (rank + 1) * bytes), step, rank);
  },

  async alltoall({ world, step, bytes, make, wait }) {
    const [blocks, into] = [make(Uint8Array, bytes * world.size), make(Uint8Array, bytes * world.size)];
    const block = (array, rank) => bytesOf(array).subarray(rank * bytes, (rank + 1) * bytes);
    for (let rank = 0; rank < world.size; rank++) block(blocks, rank).fill(stamp(step + rank, world.rank));
    await world.alltoall(blocks, { into, ...wait });
    for (let rank = 0; rank < world.size; rank++) check(block(into, rank), step + world.rank, rank);
  },

  async communicator({ world, step, numbers }) {
    const array = numbers();
    const copy = await world.dup();
    await copy.allreduce(array).finally(() => copy.close());
    checkSums(array, step, world.size - 1);
  },

  async putAndGet({ world, window, slot, step, bytes, root, make, stamped, wait }) {
    const [into, offset] = [make(Uint8Array, bytes), slot + COUNTER_BYTES];
    await window.put(stamped(bytes), { to: root, offset, ...wait });
    await window.get(into, { from: root, offset, ...wait });
    check(into, step, world.rank);
  },

  async atomics({ window, slot, step, root, wait }) {
    const place = { rank: root, offset: slot, ...wait };
    assert.equal(await window.fetchAdd(step, place), 0n);
    assert.equal(await window.compareSwap(step, 0, place), BigInt(step));
  },

  fence: ({ window, wait }) => window.fence(wait),

  async newWindow({ world, bytes }) {
    const array = world.alloc(bytes);
    try {
      (await world.createWindow(array)).close();
    } finally {
      world.pool.free(array);
    }
  },
};

export class Traffic {
  step = 0;
  /** Of the arrays that this rank has made. */
  bytes = 0;
  /** The name of the latest operation. */
  operation = '';

  /** Collective. In the window, each rank has a slot on every rank: a counter, and room for a message. */
  static async start(world, stream, largest) {
    const window = await world.createWindow(world.alloc(world.size * (COUNTER_BYTES + largest)));
    return new Traffic(world, window, stream, largest);
  }

  constructor(world, window, stream, largest) {
    this.window = window;
    this.world = world;
    this.largest = largest;
    this.shared = randomStream(stream);
    this.own = randomStream(stream + 7919 * (world.rank + 1));
  }

  /** Runs one operation. Its arrays are ordinary or from the pool, and some of the latter are left to the collector. */
  async next() {
    const { world, window, shared: random, own } = this;
    const { rank, size } = world;
    const step = ++this.step;
    const [bytes, distance, root, allPooled] = [
      random.size(this.largest),
      1 + random(size - 1),
      random(size),
      random(2),
    ];
    const toFree = [];
    const make = (Type, count) => {
      this.bytes += count * Type.BYTES_PER_ELEMENT;
      if (!allPooled && own(2)) return new Type(count);
      const array = world.alloc(Type, count);
      if (own(4)) toFree.push(array);
      return array;
    };
    const stamped = (count) => {
      const array = make(Uint8Array, count);
      bytesOf(array).fill(stamp(step, rank));
      return array;
    };
    const numbers = () => {
      const array = make(Float64Array, 1 + (bytes >> 3));
      for (let index = 0; index < array.length; index++) array[index] = rank + step + index;
      return array;
    };
    const wait = random.pick([{}, {}, { timeoutMs: 600_000 }, { signal: new AbortController().signal }]);
    const [to, from] = [(rank + distance) % size, (rank - distance + size) % size];
    this.operation = random.pick(Object.keys(OPERATIONS));
    const slot = rank * (COUNTER_BYTES + this.largest);
    try {
      await OPERATIONS[this.operation]({
        world,
        window,
        slot,
        step,
        random,
        bytes,
        root,
        to,
        from,
        make,
        stamped,
        numbers,
        wait,
      });
    } finally {
      for (const array of toFree) world.pool.free(array);
    }
  }
}
