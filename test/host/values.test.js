// The collectives of values, in the simulator: by messages, in shared memory, and in two levels.
import { describe, expect, test } from 'vitest';
import { runRanks } from '../../dist/testing/index.js';
import { seededRandom, withSimulation } from '../support/simulation.js';

const TOPOLOGIES = [
  ['by messages', {}],
  ['in shared memory', { hostOf: () => 0 }],
  ['in two levels', { hostOf: (rank) => rank >> 1 }],
];
const ranksOf = (size) => [...Array(size).keys()];

/** Each is the call on a rank and its right result, given the value that `from` has for `to`. */
const CALLS = [
  (world, of, root) => [world.broadcastValue(world.rank === root ? of(root, 0) : undefined, { root }), of(root, 0)],
  (world, of, root) => [
    world.gatherValues(of(world.rank, 0), { root }),
    world.rank === root ? ranksOf(world.size).map((from) => of(from, 0)) : null,
  ],
  (world, of, root) => [
    world.scatterValues(world.rank === root ? ranksOf(world.size).map((to) => of(root, to)) : null, { root }),
    of(root, world.rank),
  ],
  (world, of) => [world.allgatherValues(of(world.rank, 0)), ranksOf(world.size).map((from) => of(from, 0))],
  (world, of) => [
    world.alltoallValues(ranksOf(world.size).map((to) => of(world.rank, to))),
    ranksOf(world.size).map((from) => of(from, world.rank)),
  ],
  (world, of) => [
    world.allreduceValue([of(world.rank, 0)], { op: (a, b) => [...a, ...b] }),
    ranksOf(world.size).map((from) => of(from, 0)),
  ],
];
const NUMBER = (world) => [world.allreduceValue(world.rank + 0.5), world.size ** 2 / 2];

describe.each(TOPOLOGIES)('%s', (_, topology) => {
  test.each([1, 2, 3, 5])('many calls at once, with small and large values, give their results on %i ranks', (size) =>
    withSimulation(size, { ...topology, seed: size }, async (simulation) => {
      await simulation.run(async (world) => {
        const random = seededRandom(size);
        const started = [];
        for (let call = 0; call < 60; call++) {
          // Around the sizes at which a value no longer fits its slot.
          const lengths = Array.from(
            { length: size * size },
            () => [0, 980 + random(40), 3000, 70_000][random(8) % 5] ?? 1,
          );
          const of = (from, to) => ({ from, to, text: 'x'.repeat(lengths[from * size + to]) });
          started.push([...CALLS, NUMBER][random(CALLS.length + 1)](world, of, random(size)));
          if (random(4) === 0) await simulation.dawdle();
        }
        expect(await Promise.all(started.map(([result]) => result))).toEqual(started.map(([, expected]) => expected));
      });
      await simulation.drain();
      expect([simulation.holding(), simulation.transferring()]).toEqual([[], []]);
    }),
  );

  test('a value that cannot be serialized fails the call on every rank, and the next call works', () =>
    withSimulation(4, topology, async (simulation) => {
      const of = (from) => (from === 2 ? { method() {} } : 'x'.repeat(5000));
      for (const call of CALLS) {
        const errors = await simulation.errors((world) => call(world, of, 2)[0]);
        expect(errors).toMatchObject(
          Array(4).fill({ code: 'ERR_INVALID_ARGUMENT', rank: 2, message: expect.stringMatching(/cloned/) }),
        );
      }
      expect(await simulation.run((world) => world.allreduceValue(1))).toEqual([4, 4, 4, 4]);
    }));

  test('a sum of a number and a bigint is a mismatch that says so', () =>
    withSimulation(2, topology, async (simulation) => {
      const errors = await simulation.errors((world) => world.allreduceValue(world.rank ? 1n : 1));
      expect(errors).toMatchObject(
        Array(2).fill({ code: 'ERR_MISMATCH', message: expect.stringMatching(/a number .* a bigint/) }),
      );
    }));

  test('a rank that calls the collective of arrays is a mismatch', () =>
    withSimulation(2, topology, async (simulation) => {
      const errors = await simulation.errors((world) =>
        world.rank ? world.allgatherValues(1) : world.allgather(Buffer.alloc(1024), { into: Buffer.alloc(2048) }),
      );
      expect(errors).toMatchObject(
        Array(2).fill({ code: 'ERR_MISMATCH', message: expect.stringMatching(/has values/) }),
      );
    }));

  test('a death at any moment ends every call, with its right result or an error', async () => {
    const outcomes = new Set();
    for (let seed = 0; seed < 24; seed++) {
      await withSimulation(4, { ...topology, seed }, async (simulation) => {
        const calls = simulation.ranks.map((world) =>
          CALLS[seed % CALLS.length](world, (from) => `${from}`.repeat(9000), 1),
        );
        const settled = Promise.allSettled(calls.map(([result]) => result));
        for (let turn = 0; turn < seed >> 1; turn++) await simulation.dawdle();
        simulation.kill(seed % 4);
        for (const [rank, { status, value, reason }] of (await settled).entries()) {
          if (status === 'fulfilled') expect(value).toEqual(calls[rank][1]);
          else expect(reason.code).toBe('ERR_RANK_FAILED');
          outcomes.add(status);
        }
      });
    }
    expect(outcomes.size).toBe(2);
  });
});

test('a small value takes the messages of one collective, and a large one more', () =>
  withSimulation(4, { eagerLimit: 65_536 }, async (simulation) => {
    const messagesOf = async (call) => {
      const sent = () => simulation.transports.reduce((sum, { sent }) => sum + sent.eager + sent.rts, 0);
      const before = sent();
      await simulation.run(call);
      return sent() - before;
    };
    const ofArrays = await messagesOf((world) => world.broadcast(Buffer.alloc(8)));
    expect(await messagesOf((world) => world.broadcastValue({ text: 'x'.repeat(900) }))).toBe(ofArrays);
    expect(await messagesOf((world) => world.broadcastValue({ text: 'x'.repeat(1100) }))).toBe(ofArrays + 3);
    expect(await messagesOf((world) => world.allreduceValue(1))).toBe(
      await messagesOf((world) => world.allreduce(new Float64Array(1))),
    );
  }));

test('allreduceValue takes numbers, exact bigints and bitwise operators', async () => {
  const [results] = await runRanks(3, (world) => {
    const { rank } = world;
    const numbers = ['sum', 'prod', 'min', 'max', 'and', 'or', 'xor'].map((op) =>
      world.allreduceValue([7, -2, 2 ** 40 + 6][rank], { op }),
    );
    const bigints = ['sum', 'prod', 'min', 'max'].map((op) => world.allreduceValue(2n ** 63n + BigInt(rank), { op }));
    return Promise.all([...numbers, ...bigints]);
  });
  const big = 2n ** 63n;
  expect(results).toEqual([
    2 ** 40 + 11,
    -14 * (2 ** 40 + 6),
    -2,
    2 ** 40 + 6,
    6,
    -1,
    -(2 ** 40) - 1,
    3n * big + 3n,
    big * (big + 1n) * (big + 2n),
    big,
    big + 2n,
  ]);
});

test('values are copies that share no memory, taken when the call is made', async () => {
  await runRanks(2, async (world) => {
    const value = { array: Uint8Array.of(world.rank), map: new Map([[1, 2n]]) };
    const gathered = world.allgatherValues(value);
    value.array[0] = 9;
    const all = await gathered;
    expect(all).toEqual([0, 1].map((rank) => ({ array: Uint8Array.of(rank), map: new Map([[1, 2n]]) })));
    expect(all[0].array.buffer).not.toBe(all[1].array.buffer);
  });
});

test('bad arguments are refused on the spot, and the call does not count', async () => {
  await runRanks(2, async (world) => {
    const refusals = [
      () => world.broadcastValue(1, { root: 2 }),
      () => world.scatterValues([1]),
      () => world.alltoallValues('ab'),
      () => world.allreduceValue('text'),
      () => world.allreduceValue(0.5, { op: 'xor' }),
      () => world.allreduceValue(1, { op: 'mean' }),
    ];
    if (world.rank === 0) {
      for (const call of refusals) await expect(call()).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
      await expect(world.allreduceValue(1, { into: [] })).rejects.toMatchObject({ code: 'ERR_UNKNOWN_OPTION' });
    }
    await expect(world.allreduceValue(world.rank ? 1n : 1, { op: 'or' })).rejects.toMatchObject({
      code: 'ERR_MISMATCH',
    });
    const op = async (a, b) => a + b;
    for (const call of [() => world.allreduceValue(1, { op }), () => world.allreduce(Float64Array.of(1), { op })])
      await expect(call()).rejects.toMatchObject({ code: 'ERR_OPERATOR', message: expect.stringContaining('async') });
    await expect(world.allreduceValue({}, { op: (a) => a.b.c })).rejects.toMatchObject({
      code: 'ERR_OPERATOR',
      cause: expect.any(TypeError),
    });
    if (world.rank === 0)
      await expect(world.gatherValues(1, { timeoutMs: 5 })).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
    await world.sendrecv(Buffer.alloc(1), Buffer.alloc(1), { to: 1 - world.rank });
    if (world.rank === 1) await expect(world.gatherValues(1)).rejects.toMatchObject({ code: 'ERR_TIMEOUT', rank: 0 });
    expect(await world.broadcastValue(world.rank, { root: 1 })).toBe(1);
  });
});
