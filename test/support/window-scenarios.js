// What windows must do over every link. Each scenario runs on all ranks of a world of three or more.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

const LARGE = 300_001;
const NOTHING = Buffer.alloc(0);

const pattern = (buffer, seed) => buffer.fill(Buffer.from([seed, 1, 2, 3, seed + 4, 5, 6]));
const isPattern = (buffer, seed) => buffer.equals(pattern(Buffer.alloc(buffer.length), seed));
const rejects = (promise, code, more) => assert.rejects(promise, { code, ...more });
const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
/** A neighbour cannot map an LWK's memory, so without a NIC its owner has to serve it, as over TCP. */
const isServed = ({ pool, transport }) =>
  transport.includes('tcp') || (transport === 'shm' && pool.proxyPid !== undefined);

export const SCENARIOS = {
  async 'puts and gets of every size and kind of memory touch nothing beside them'(world) {
    const { rank, size } = world;
    const win = await world.createWindow(world.alloc(LARGE + 16).subarray(3));
    const next = (rank + 1) % size;
    const cases = [0, 1, 257, LARGE].map((bytes) => [bytes, next]).concat([[257, rank]]);
    for (const buffer of [world.alloc(LARGE), Buffer.alloc(LARGE)]) {
      for (const [seed, [bytes, to]] of cases.entries()) {
        win.array.fill(255);
        await win.fence();
        await win.put(pattern(buffer.subarray(0, bytes), seed), { to, offset: 5 });
        await win.get(buffer.fill(0).subarray(0, bytes), { from: to, offset: 5 });
        assert(isPattern(buffer.subarray(0, bytes), seed) && !buffer[bytes], `get of ${bytes} bytes`);
        await win.fence();
        assert(isPattern(win.array.subarray(5, 5 + bytes), seed), `put of ${bytes} bytes`);
        assert.deepEqual([win.array[4], win.array[5 + bytes]], [255, 255]);
      }
    }
  },

  async "offsets count the target's elements, and a fence covers what nobody has awaited"(world) {
    const { rank, size } = world;
    const array = [new Uint8Array(0), world.alloc(Float64Array, size)][rank] ?? world.alloc(Int16Array, size + 1);
    const win = await world.createWindow(array);
    const puts = [
      win.put(Float64Array.of(rank + 0.5), { to: 1, offset: rank }),
      win.put(Int16Array.of(-rank - 1), { to: 2, offset: rank + 1 }),
      win.put(NOTHING, { to: 0 }),
    ];
    await win.fence();
    const ranks = [...Array(size).keys()];
    if (rank === 1) assert.deepEqual([...array], [...ranks.map((other) => other + 0.5)]);
    if (rank === 2) assert.deepEqual([...array], [0, ...ranks.map((other) => -other - 1)]);
    await Promise.all(puts);
  },

  async 'contended counters lose no update'(world, { rounds }) {
    const { rank, size } = world;
    const win = await world.createWindow(world.alloc(BigInt64Array, 2));
    const owners = [0, size - 1];
    const tickets = await Promise.all(
      Array.from({ length: 2 * rounds }, (_, i) => win.fetchAdd(1, { rank: owners[i % 2] })),
    );
    for (let done = 0, guess = 0n; done < rounds / 10; ) {
      const found = await win.compareSwap(guess, guess + 1n, { rank: 0, offset: 1 });
      if (found === guess) done++;
      guess = found === guess ? guess + 1n : found;
    }
    await win.fence();
    const total = BigInt(size * rounds);
    if (owners.includes(rank)) assert.deepEqual([...win.array], [total, rank === 0 ? total / 10n : 0n]);
    const sum = BigInt64Array.of(tickets.reduce((a, b) => a + b));
    await world.allreduce(sum);
    assert.equal(sum[0], total * (total - 1n), 'each ticket is given out once');
  },

  async 'atomics keep all 64 bits, and the sign of the target'(world) {
    const win = await world.createWindow(world.alloc(world.rank === 1 ? BigUint64Array : BigInt64Array, 1));
    if (world.rank === 0) {
      for (const [rank, minusOne] of [-1n, 2n ** 64n - 1n, -1n].entries()) {
        assert.equal(await win.fetchAdd(-1, { rank }), 0n);
        assert.equal(await win.compareSwap(5n, 6n, { rank }), minusOne);
        assert.equal(await win.compareSwap(-1n, 2n ** 62n + 1n, { rank }), minusOne);
        assert.equal(await win.fetchAdd(0n, { rank }), 2n ** 62n + 1n);
      }
    }
    await win.fence();
  },

  async 'an owner that is blocked is read and written, or else makes a timeout that names it'(world, { served }) {
    const win = await world.createWindow(world.alloc(BigInt64Array, 2).fill(7n));
    const got = new BigInt64Array(1);
    if (world.rank === 1) {
      await world.send(NOTHING, { to: 2 });
      if (served) block(1000);
      for (let naps = 0; !served && Atomics.load(win.array, 1) !== 14n; naps++) assert(block(5) && naps < 4000);
    } else if (world.rank === 2) {
      await world.recv(NOTHING, { from: 1 });
      if (served) {
        await sleep(50);
        const message = /8 bytes on their way from rank 1, for a window/;
        await rejects(win.get(got, { from: 1, timeoutMs: 20 }), 'ERR_TIMEOUT', { rank: 1, message });
      } else {
        await win.get(got, { from: 1 });
        await win.fetchAdd(got[0], { rank: 1, offset: 1 });
      }
    }
    await win.fence();
    if (served) assert.equal(got[0], 0n, 'the late answer is dropped');
  },

  async 'accumulates into one place from all ranks at once lose nothing, and a null rank does nothing'(
    world,
    { rounds },
  ) {
    const { rank, size } = world;
    const times = Math.min(rounds / 10, 300);
    for (const [Type, length] of [
      [Float64Array, 70],
      [Uint8Array, 3],
      [Float32Array, 70_000],
    ]) {
      const win = await world.createWindow(world.alloc(Type, length + 2));
      const count = length > 100 ? 1 : times;
      for (let i = 0; i < count; i++) await win.accumulate(new Type(length).fill(1), { to: 0, offset: 1 });
      await win.accumulate(Type.of(rank + 1), { to: 1, op: 'max' });
      const untouched = Type.of(5);
      await Promise.all([
        win.put(untouched, { to: null }),
        win.get(untouched, { from: null }),
        win.accumulate(untouched, { to: null }),
      ]);
      await rejects(win.accumulate(Int32Array.of(1), { to: 0 }), 'ERR_INVALID_ARGUMENT');
      await rejects(
        win.accumulate(untouched, { to: 0, op: Type === Uint8Array ? Math.max : 'xor' }),
        'ERR_INVALID_ARGUMENT',
      );
      await rejects(win.accumulate(untouched, { to: 0, offset: length + 2 }), 'ERR_OUT_OF_RANGE');
      await win.fence();
      const expected = new Type(length + 2)
        .fill(rank === 0 ? count * size : 0, 1, -1)
        .fill(rank === 1 ? size : 0, 0, 1);
      assert(untouched[0] === 5 && win.array.every((value, i) => value === expected[i]), Type.name);
    }
  },

  async 'a get that is given up leaves its buffer alone, and the link alive'(world, { transport }) {
    const bytes = 3 << 20;
    const array = world.alloc(world.rank === 1 ? bytes : 0).fill(9);
    const win = await world.createWindow(array);
    const buffer = Buffer.alloc(world.rank === 0 ? bytes : 0);
    if (world.rank === 0) {
      const controller = new AbortController();
      const { signal } = controller;
      const gets = Array.from({ length: transport === 'verbs' ? 2 : 10 }, () => win.get(buffer, { from: 1, signal }));
      controller.abort();
      const last = (await Promise.allSettled(gets)).at(-1);
      buffer.fill(1);
      assert.deepEqual([last.reason?.code, last.reason?.rank], ['ERR_ABORTED', 1]);
      await rejects(win.put(buffer, { to: 1, signal }), 'ERR_ABORTED');
    }
    await win.fence();
    assert(!buffer.includes(9) && !array.includes(1));
    win.close();
    world.pool.free(array);
  },

  async 'a fence or a creation that is given up fails on every rank, and the next one works'(world) {
    const array = world.alloc(8);
    const cancel = async (call) => {
      if (world.rank === 0) await rejects(call({ timeoutMs: 10 }), 'ERR_TIMEOUT', { message: /^(fence|createW)/ });
      await world.barrier();
      if (world.rank !== 0) await rejects(call(), 'ERR_ABORTED', { rank: 0 });
    };
    const other = await world.dup();
    await cancel(async (options) => {
      if (options === undefined) await sleep(50);
      return other.createWindow(array, options);
    });
    const win = await other.createWindow(array);
    await cancel(async (options) => {
      if (options === undefined) await sleep(50);
      return win.fence(options);
    });
    await Promise.all([win.fence(), win.fence()]);
    other.close();
    await rejects(win.get(array, { from: 0 }), 'ERR_CLOSED', { message: /communicator/ });
  },

  async 'a freed array is held until its window closes, and a closed window is an error that names its rank'(world) {
    const { rank, pool } = world;
    const array = world.alloc(BigInt64Array, 1).fill(5n);
    const win = await world.createWindow(array);
    const got = new BigInt64Array(1);
    if (rank === 1) pool.free(array);
    const held = pool.stats().pendingFrees;
    world.alloc(BigInt64Array, 1).fill(6n);
    await win.fence();
    await win.get(got, { from: 1 });
    assert.equal(got[0], 5n);
    await win.fence();
    if (rank === 1) {
      const own = win.fetchAdd(1, { rank }).catch(({ code }) => assert.equal(code, 'ERR_CLOSED'));
      win[Symbol.dispose]();
      win.close();
      await own;
      await rejects(win.fence(), 'ERR_CLOSED');
      for (let naps = 0; pool.stats().pendingFrees >= held; naps++) assert(await sleep(2, naps < 1000));
    } else {
      await rejects(win.fence(), 'ERR_CLOSED', { rank: 1 });
      await rejects(win.put(got, { to: 1 }), 'ERR_CLOSED', { rank: 1 });
      await rejects(win.fetchAdd(1, { rank: 1 }), 'ERR_CLOSED', { rank: 1 });
      assert.equal(await win.fetchAdd(0, { rank: 0 }), 5n);
    }
  },

  async 'a window of a part of the world counts ranks as that part does'(world) {
    const half = await world.split({ color: world.rank < 2 ? 0 : 1, key: -world.rank });
    const win = await half.createWindow(world.alloc(BigInt64Array, 1));
    await win.fetchAdd(world.rank + 1, { rank: half.size - 1 });
    await win.fence();
    if (world.rank < 2) assert.equal(win.array[0], world.rank === 0 ? 3n : 0n);
    half.close();
  },

  async 'bad arguments are refused before anything is sent'(world) {
    await rejects(world.createWindow(new Float64Array(4)), 'ERR_FOREIGN_BUFFER', { message: /world\.alloc/ });
    await rejects(world.createWindow([]), 'ERR_INVALID_ARGUMENT');
    const win = await world.createWindow(world.alloc(Int32Array, 5).subarray(1));
    const buffer = new Int32Array(2).fill(1);
    await rejects(win.put(buffer, { to: 1, offset: 3 }), 'ERR_OUT_OF_RANGE', { rank: 1 });
    await rejects(win.get(NOTHING, { from: 1, offset: 5 }), 'ERR_OUT_OF_RANGE');
    await rejects(win.fetchAdd(1, { rank: 1, offset: 3 }), 'ERR_OUT_OF_RANGE');
    await rejects(win.fetchAdd(1, { rank: 1, offset: 0 }), 'ERR_INVALID_ARGUMENT', { message: /multiple of 8/ });
    for (const options of [undefined, {}, { to: world.size }, { to: undefined }, { to: 0, offset: -1 }]) {
      await rejects(win.put(buffer, options), 'ERR_INVALID_ARGUMENT');
    }
    for (const value of [0.5, '1', 2n ** 64n, -(2n ** 63n) - 1n, 2 ** 53, undefined]) {
      await rejects(win.compareSwap(0n, value, { rank: 1, offset: 1 }), 'ERR_INVALID_ARGUMENT', { message: /desired/ });
    }
    await rejects(win.get(buffer, { to: 1 }), 'ERR_UNKNOWN_OPTION');
    assert.equal(await win.fetchAdd(0, { rank: 1, offset: 1 }), 0n);
    await win.fence();
    assert.deepEqual([...win.array], [0, 0, 0, 0]);
  },
};

/** Each has a communicator of its own, whose closing closes its windows. `rounds` is a multiple of 10. */
export async function runScenarios(world, { rounds = 100, served = isServed(world) } = {}) {
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    const communicator = await world.dup();
    await scenario(communicator, { rounds, served, transport: world.transport }).catch((cause) => {
      throw new Error(`rank ${world.rank}: ${name}`, { cause });
    });
    await world.barrier();
    communicator.close();
    if (world.rank === 0) console.log(`passed: ${name}`);
  }
}

/** What `runScenarios` prints. */
export const PASSED = Object.keys(SCENARIOS)
  .map((name) => `passed: ${name}\n`)
  .join('');

/** Kills the last rank while the others use its array. They go on with each other's. It needs `--keep-going`. */
export async function surviveDeath(world) {
  const victim = world.size - 1;
  const win = await world.createWindow(world.alloc(BigInt64Array, 1));
  if (world.rank === victim) {
    while (win.array[0] < 10n) await sleep(1);
    process.kill(process.pid, 'SIGKILL');
  }
  const forEver = async () => {
    for (;;) await win.fetchAdd(1, { rank: victim });
  };
  await rejects(forEver(), 'ERR_RANK_FAILED', { rank: victim });
  await rejects(win.fence(), 'ERR_RANK_FAILED', { rank: victim });
  assert.equal(await win.fetchAdd(0, { rank: 0 }), 0n);
  if (world.rank > 0) await world.send(NOTHING, { to: 0 });
  else for (let from = 1; from < victim; from++) await world.recv(NOTHING, { from });
}
