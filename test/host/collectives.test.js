import { describe, expect, test } from 'vitest';
import { THRESHOLDS } from '../../dist/mpi/collectives/algorithms/thresholds.js';
import {
  bytesOf,
  compose,
  KINDS,
  makeCase,
  operatorsOf,
  perform,
  REDUCTIONS,
  randomSettings,
  TYPES,
  wrongRanks,
} from '../support/collective-cases.js';
import { seededRandom, withSimulation } from '../support/simulation.js';

/** With these, the algorithms for large arrays run on small ones. */
const TINY = {
  ...THRESHOLDS,
  largeAllreduce: 0,
  ringBlock: 2,
  broadcastBlock: 0,
  segment: 256,
  window: 5,
  keptScratch: 64,
  maxScratch: 384,
};

async function check(simulation, settings, how) {
  const made = makeCase({ size: simulation.ranks.length, ...settings });
  const results = await simulation.run((world) => perform(world, made, how));
  expect(wrongRanks(made, results), `${JSON.stringify({ ...settings, ...how })} on ${results.length} ranks`).toEqual(
    [],
  );
}

async function expectNothingLeft({ drain, ranks, holding, transferring, pool }) {
  await drain();
  expect(holding()).toEqual([]);
  expect(transferring()).toEqual([]);
  for (const { collectives } of ranks) collectives.scratch.release();
  expect(pool.stats()).toMatchObject({ usedBytes: 0, pendingFrees: 0 });
}

describe('against a serial computation', () => {
  test.each([
    ['small', THRESHOLDS],
    ['large', TINY],
  ])('every collective on 1 to 64 ranks, by the algorithms for %s arrays', async (name, thresholds) => {
    for (let size = 1; size <= 64; size++) {
      const random = seededRandom(size + (name === 'large' ? 100 : 0));
      await withSimulation(
        size,
        { seed: size, eagerLimit: [0, 16, 4096][random(3)], thresholds },
        async (simulation) => {
          for (const kind of KINDS) {
            const how = { inPlace: random(2) === 0, inPool: random(2) === 0 };
            await check(simulation, randomSettings(kind, random, 3 * size + 20), how);
          }
          await expectNothingLeft(simulation);
        },
      );
    }
  });

  test('every collective on 1,024 ranks', { timeout: 180_000 }, () =>
    withSimulation(1024, {}, async (simulation) => {
      await simulation.run((world) => world.barrier());
      for (const kind of KINDS) await check(simulation, { kind, Type: Int16Array, count: 1 });
      const halves = await simulation.run((world) => world.split({ color: world.rank % 2 }));
      expect(halves.map(({ rank, size }) => rank + size)).toEqual(halves.map((_, rank) => (rank >> 1) + 512));
    }),
  );

  test('every type with every operator', () =>
    withSimulation(3, {}, async (simulation) => {
      for (const Type of TYPES) {
        for (const op of operatorsOf(Type)) await check(simulation, { kind: 'allreduce', Type, op, count: 67 });
      }
    }));

  test('a function that does not commute, with every root', async () => {
    for (let size = 1; size <= 13; size++) {
      await withSimulation(size, {}, async (simulation) => {
        const settings = { Type: Uint32Array, op: compose, count: 9 };
        for (const kind of REDUCTIONS) await check(simulation, { kind, ...settings }, { inPlace: true });
        const made = makeCase({ kind: 'allreduce', size, ...settings });
        for (let root = 0; root < size; root++) {
          const arrays = made.inputs.map((input) => input.slice());
          await simulation.run((world) => world.reduce(arrays[world.rank], { root, op: compose }));
          expect(arrays[root]).toEqual(made.expected[0]);
        }
      });
    }
  });

  test.each([3, 4])('arrays beyond the real thresholds on %i ranks', (size) =>
    withSimulation(size, { eagerLimit: 8192 }, async (simulation) => {
      for (const kind of ['allreduce', 'broadcast', 'reduce']) {
        await check(simulation, { kind, Type: Float64Array, count: 140_001 }, { inPool: true, inPlace: size === 3 });
      }
      await check(simulation, { kind: 'allreduce', Type: Uint32Array, op: compose, count: 40_001 });
      await expectNothingLeft(simulation);
    }),
  );
});

test.each([
  [2, THRESHOLDS],
  [7, THRESHOLDS],
  [7, TINY],
  [8, TINY],
])('an allreduce gives %i ranks the same bits, NaNs too', (size, thresholds) =>
  withSimulation(size, { thresholds }, async ({ run }) => {
    const { inputs } = makeCase({ kind: 'allreduce', size, Type: Float64Array, count: 99, inexact: true });
    for (const op of ['sum', 'prod', 'min', 'max', (a, b) => a + b + Math.random()]) {
      const results = await run(async (world) => {
        const array = inputs[world.rank].slice();
        new BigUint64Array(array.buffer).fill(0x7ff8000000000001n + BigInt(world.rank), 90);
        await world.allreduce(array, { op });
        expect(array[98]).toBeNaN();
        return bytesOf(array).toString('hex');
      });
      expect(new Set(results).size).toBe(1);
    }
  }),
);

test('no rank leaves a barrier before the last has entered', async () => {
  for (let size = 1; size <= 64; size++) {
    await withSimulation(size, { seed: size, maxDelay: 0 }, async ({ run }) => {
      let entered = 0;
      const seen = await run(async (world) => {
        for (let turns = world.rank === (7 * size) >> 4 ? 12 : 0; turns > 0; turns--) await new Promise(setImmediate);
        entered++;
        await world.barrier();
        return entered;
      });
      expect(seen).toEqual(Array(size).fill(size));
    });
  }
});

test.each([2, 5, 12])('30 collectives at once on %i ranks, among messages with the same tags', (size) =>
  withSimulation(size, { eagerLimit: 16, maxDelay: 6 }, async (simulation) => {
    const random = seededRandom(size);
    const cases = [...KINDS, ...KINDS, ...KINDS].map((kind) => makeCase({ size, ...randomSettings(kind, random, 40) }));
    const results = await simulation.run(async (world) => {
      const message = world.recvValue();
      const calls = [];
      for (const made of cases) {
        if (random(4) === 0) await simulation.dawdle();
        calls.push(perform(world, made, { inPool: true }));
      }
      await world.sendValue('mine', { to: (world.rank + 1) % size });
      expect((await message).value).toBe('mine');
      return Promise.all(calls);
    });
    const wrong = (made, index) =>
      wrongRanks(
        made,
        results.map((own) => own[index]),
      );
    expect(cases.flatMap(wrong)).toEqual([]);
    await expectNothingLeft(simulation);
  }),
);

test('progress() finishes a collective without a yield', () =>
  withSimulation(5, { eagerLimit: 0 }, async ({ ranks, tick }) => {
    const arrays = ranks.map(({ rank }) => Int32Array.of(rank + 1));
    const calls = ranks.map((world) => world.allreduce(arrays[world.rank]));
    for (let i = 0; i < 200; i++) {
      tick();
      for (const world of ranks) world.progress();
    }
    expect(arrays.map(([sum]) => sum)).toEqual([15, 15, 15, 15, 15]);
    await Promise.all(calls);
  }));

test('a block may lie at its own place in the whole', () =>
  withSimulation(3, { eagerLimit: 0 }, ({ run }) =>
    run(async (world) => {
      const { rank } = world;
      const whole = new Int32Array(3);
      const own = whole.subarray(rank, rank + 1);
      own[0] = rank + 1;
      await world.allgather(own, { into: whole });
      expect([...whole]).toEqual([1, 2, 3]);
      await world.alltoall(whole, { into: whole });
      expect([...whole]).toEqual([rank + 1, rank + 1, rank + 1]);
      await world.reduceScatter(whole, { into: own });
      expect(own[0]).toBe(6);
    }),
  ));

test('a clamped array wraps, a DataView is bytes, and a function gets BigInts', () =>
  withSimulation(2, {}, ({ run }) =>
    run(async (world) => {
      const clamped = Uint8ClampedArray.of(200);
      const bytes = Uint8Array.of(world.rank, 9 * world.rank);
      const big = BigInt64Array.of(2n ** 60n + BigInt(world.rank));
      await world.allreduce(clamped);
      await world.broadcast(world.rank === 0 ? new DataView(bytes.buffer) : Buffer.from(bytes.buffer), { root: 1 });
      await world.allreduce(big, { op: (_, b) => b });
      expect([...clamped, ...bytes, ...big]).toEqual([144, 1, 9, 2n ** 60n + 1n]);
    }),
  ));

test('an array that is freed during a collective is not reused before it ends', () =>
  withSimulation(2, {}, async ({ ranks, pool }) => {
    const [first, second] = ranks.map(() => pool.alloc(Int32Array, 100).fill(2));
    const early = ranks[0].allreduce(first);
    pool.free(first);
    expect(pool.stats().pendingFrees).toBe(1);
    await Promise.all([early, ranks[1].allreduce(second)]);
    expect([second[99], pool.stats().pendingFrees]).toEqual([4, 0]);
  }));

test('large scratch is taken once for a call, from its allocator, and small scratch is kept', () =>
  withSimulation(4, {}, async ({ ranks: [{ collectives }], run }) => {
    const log = [];
    const { allocator } = collectives.scratch;
    const { take, giveBack } = allocator;
    Object.assign(allocator, {
      take: (bytes) => log.push(bytes) && take(bytes),
      giveBack: (span) => log.push(-span.bytes) && giveBack(span),
    });
    for (const bytes of [2 ** 20, 8, 8, 2 ** 20]) await run((world) => world.allreduce(new Uint8Array(bytes)));
    expect(log).toEqual([2 ** 19, -(2 ** 19), 4096, 2 ** 19, -(2 ** 19)]);
  }));

describe('split and dup', () => {
  test.each([1, 2, 9, 30])('order %i ranks by key, nest, and work at the same time', (size) =>
    withSimulation(size, {}, ({ run, ranks }) =>
      run(async (world) => {
        const colorOf = (rank) => (rank % 4 === 3 ? null : rank % 4);
        const keyOf = (rank) => -(rank >> 3);
        const part = await world.split({ color: colorOf(world.rank), key: keyOf(world.rank) });
        // The ranks now differ in their next free context.
        const inner = await part?.dup();
        const twin = await world.dup();
        const count = Int32Array.of(1);
        const counting = twin.allreduce(count);
        if (colorOf(world.rank) === null) expect(part).toBeNull();
        else {
          const members = [...ranks.keys()].filter((rank) => colorOf(rank) === colorOf(world.rank));
          members.sort((a, b) => keyOf(a) - keyOf(b));
          const into = new Int32Array(inner.size);
          await Promise.all([inner.allgather(Int32Array.of(world.rank), { into }), part.barrier()]);
          expect([...into]).toEqual(members);
          expect(members[part.rank]).toBe(world.rank);
        }
        await counting;
        expect([twin.rank, count[0]]).toEqual([world.rank, size]);
      }),
    ),
  );

  test('close rejects what is pending on every rank, and drops what comes later', () =>
    withSimulation(3, { eagerLimit: 0 }, async (simulation) => {
      const twins = await simulation.run((world) => world.dup());
      const pending = [twins[0].recv(new Uint8Array(1)), twins[0].barrier(), twins[1].barrier()];
      twins[0].close();
      twins[0].close();
      const outcomes = await Promise.allSettled([...pending, twins[0].barrier()]);
      outcomes.push(...(await Promise.allSettled([twins[2].barrier()])));
      expect(outcomes.map(({ reason }) => reason?.code)).toEqual(Array(5).fill('ERR_CLOSED'));
      await twins[1].send(new Uint8Array(100), { to: 0 });
      await simulation.run((world) => world.barrier());
      await expectNothingLeft(simulation);
    }));
});
