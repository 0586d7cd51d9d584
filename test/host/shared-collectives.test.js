// Collectives in shared memory, under the seeded simulator. collective-failures.test.js has the failures that they share
// with those by messages.
import { describe, expect, test } from 'vitest';
import { THRESHOLDS } from '../../dist/mpi/collectives/algorithms/thresholds.js';
import { AREAS } from '../../dist/mpi/collectives/shared/areas.js';
import { KINDS, makeCase, perform, randomSettings, wrongRanks } from '../support/collective-cases.js';
import { seededRandom, withSimulation } from '../support/simulation.js';

const ONE_HOST = { hostOf: () => 0 };
/** With these, arrays of a few hundred bytes take several steps, and several lanes between hosts. */
const TINY = {
  ...THRESHOLDS,
  eagerPool: 100,
  eagerOrdinary: 200,
  minChunk: 64,
  maxChunk: 256,
  slice: 512,
  lane: 40,
  maxScratch: 512,
  keptScratch: 64,
};
const LAYOUTS = [
  ['one host', [2, 3, 4, 7, 32], () => 0],
  ['even hosts', [4, 12], (rank) => rank >> 1],
  ['uneven hosts', [3, 7, 11], (rank) => Math.floor(Math.sqrt(rank + 1))],
  ['interleaved hosts', [5, 9], (rank) => rank % 3],
  ['a host with more ranks than read each other', [33], () => 0],
];

const doubles = (world, inPool, count) => (inPool ? world.alloc(Float64Array, count) : new Float64Array(count));
const messagesOf = ({ transports }) => transports.reduce((sum, { sent }) => sum + sent.eager + sent.rts, 0);
const mappedBytesOf = ({ transports }) => transports.map(({ mapping }) => mapping.mappedBytes);

async function expectNothingLeft({ drain, ranks, holding, transferring, pool, engines }) {
  await drain();
  expect([holding(), transferring()]).toEqual([[], []]);
  expect(engines.flatMap(({ endpoints }) => endpoints.filter(({ waits }) => waits !== 0))).toEqual([]);
  for (const { collectives } of ranks) collectives.scratch.release();
  expect(pool.stats()).toMatchObject({ usedBytes: 0, pendingFrees: 0 });
}

describe.each(LAYOUTS)('on %s', (_, sizes, hostOf) => {
  test.each(sizes)('every collective is right on %i ranks, in any mixture of memory, several at once', (size) =>
    withSimulation(size, { seed: size, hostOf, thresholds: TINY }, async (simulation) => {
      const random = seededRandom(size);
      for (let round = 0; round < (size > 12 ? 2 : 12); round++) {
        const cases = KINDS.map((kind) => {
          const settings = randomSettings(kind, random, [20, 400][round % 2], [4, size > 12 ? 20 : 120][round % 2]);
          const poolShare = random(3);
          const memory = () => random(2) < poolShare;
          const how = () => ({
            inPool: memory(),
            intoPool: memory(),
            inPlace: random(2) === 0,
            timeoutMs: random(6) === 0 ? 60_000 : undefined,
          });
          return { settings, made: makeCase({ size, ...settings }), hows: Array.from({ length: size }, how) };
        });
        const results = await simulation.run(async (world) => {
          const calls = [];
          for (const { made, hows } of cases) {
            if (random(3) === 0) await simulation.dawdle();
            calls.push(perform(world, made, hows[world.rank]));
            if (random(3) === 0) await calls.at(-1);
          }
          return Promise.all(calls);
        });
        for (const [index, { settings, made, hows }] of cases.entries()) {
          const own = results.map((each) => each[index]);
          expect(wrongRanks(made, own), JSON.stringify({ ...settings, hows })).toEqual([]);
        }
      }
      await expectNothingLeft(simulation);
    }),
  );
});

test.each([true, false])('arrays past the real thresholds send no message and take no scratch (pool: %s)', (inPool) =>
  withSimulation(3, ONE_HOST, async (simulation) => {
    for (const { collectives } of simulation.ranks) collectives.scratch.allocator.take = () => expect.fail('scratch');
    for (const kind of KINDS) {
      const made = makeCase({ kind, size: 3, Type: Int32Array, count: 50_001 });
      expect(wrongRanks(made, await simulation.run((world) => perform(world, made, { inPool })))).toEqual([]);
    }
    expect(messagesOf(simulation)).toBe(0);
  }),
);

test('any subset of a host has them, in any order', () =>
  withSimulation(7, { hostOf: (rank) => rank % 2 }, async (simulation) => {
    const parts = await simulation.run((world) => world.split({ color: world.rank % 4, key: -world.rank }));
    await simulation.drain();
    const before = messagesOf(simulation);
    const gathered = await simulation.run(async ({ rank }) => {
      const into = new Int32Array(parts[rank].size);
      await parts[rank].allgather(Int32Array.of(rank), { into });
      return into.join();
    });
    expect(gathered).toEqual(['4,0', '5,1', '6,2', '3', '4,0', '5,1', '6,2']);
    expect(messagesOf(simulation)).toBe(before);
  }));

describe('large data is used where it lies', () => {
  const BYTES = 8 * 2 ** 14;
  // The bytes of the other rank's arrays that each of two ranks maps, as a share of an array.
  test.each([
    ['allreduce', [true, true], {}, [1, 1]],
    ['allreduce', [true, false], {}, [0, 1]],
    ['allreduce', [true, true], { timeoutMs: 60_000 }, [0.5, 0.5]],
    ['broadcast', [true, true], {}, [0.5, 0.5]],
    ['broadcast', [true, false], {}, [0, 1]],
    ['broadcast', [false, true], {}, [1, 0]],
    ['broadcast', [true, true], { timeoutMs: 60_000 }, [0, 1]],
    ['broadcast', [false, false], {}, [0, 0]],
  ])('in %s, with pool arrays on %j and options %j', (name, inPool, options, shares) =>
    withSimulation(2, ONE_HOST, async (simulation) => {
      await simulation.run((world) => world[name](doubles(world, inPool[world.rank], BYTES / 8), options));
      expect(mappedBytesOf(simulation)).toEqual(shares.map((share) => share * BYTES));
    }),
  );

  test('within each of several hosts too', () =>
    withSimulation(4, { hostOf: (rank) => rank >> 1 }, async (simulation) => {
      await simulation.run((world) => world.allreduce(doubles(world, true, BYTES / 8)));
      // Half of the other rank's input to reduce, and its half of the result.
      expect(mappedBytesOf(simulation)).toEqual(Array(4).fill(BYTES));
    }));
});

describe.each([true, false])('an alltoall in place (pool: %s)', (inPool) => {
  const ramp = (rank, first, count) => Array.from({ length: count }, (_, i) => 1000 * rank + first + i);
  const options = { ...ONE_HOST, thresholds: TINY };

  test('swaps even blocks', () =>
    withSimulation(2, options, ({ run }) =>
      run(async (world) => {
        const array = doubles(world, inPool, 400);
        array.set(ramp(world.rank, 0, 400));
        await world.alltoall(array, { into: array });
        expect([...array]).toEqual([0, 1].flatMap((from) => ramp(from, 200 * world.rank, 200)));
      }),
    ));

  test('is right where its blocks change places', () =>
    withSimulation(3, options, ({ run }) =>
      run(async (world) => {
        const ranks = [0, 1, 2];
        const countOf = (from, to) => [50, 100, 200][(to - from + 3) % 3];
        const startOf = (from, to) => ranks.slice(0, to).reduce((sum, before) => sum + countOf(from, before), 0);
        const { rank } = world;
        const array = doubles(world, inPool, 350);
        array.set(ramp(rank, 0, 350));
        const sendCounts = ranks.map((to) => countOf(rank, to));
        await world.alltoall(array, { into: array, sendCounts, recvCounts: ranks.map((from) => countOf(from, rank)) });
        expect([...array]).toEqual(ranks.flatMap((from) => ramp(from, startOf(from, rank), countOf(from, rank))));
      }),
    ));
});

describe.each([
  ['one host', () => 0],
  ['two hosts', (rank) => rank >> 1],
])('giving up on %s', (_, hostOf) => {
  test('at any moment leaves each rank a whole result or the error, and its arrays its own', async () => {
    let failures = 0;
    for (let seed = 0; seed < 60; seed++) {
      await withSimulation(3 + (seed % 2), { seed, hostOf, thresholds: TINY }, async (simulation) => {
        const random = seededRandom(seed);
        const size = simulation.ranks.length;
        const cases = Array.from({ length: 8 }, () => ({
          made: makeCase({ size, ...randomSettings(KINDS[random(KINDS.length)], random, 400, 100) }),
          quitter: random(2 * size),
        }));
        await simulation.run(async (world) => {
          for (const { made, quitter } of cases) {
            const controller = new AbortController();
            const signal = quitter === world.rank ? controller.signal : undefined;
            const call = perform(world, made, { inPool: random(4) > 0, signal });
            if (signal !== undefined) simulation.dawdle().then(() => controller.abort());
            const outcome = await call.catch((error) => error);
            if (outcome instanceof Error) {
              failures++;
              expect(outcome).toMatchObject({ code: 'ERR_ABORTED', rank: quitter });
            } else expect(outcome).toEqual(made.expected[world.rank]);
            if (random(2) === 0) await simulation.dawdle();
          }
        });
        await expectNothingLeft(simulation);
      });
    }
    expect(failures).toBeGreaterThan(100);
  });

  test('again and again leaves a late rank what it has yet to read', () =>
    withSimulation(3, { hostOf }, async ({ ranks, transports, run }) => {
      await run((world) => world.barrier());
      const arrays = ranks.map(({ rank }) => Int32Array.of(rank + 1));
      // Rank 1 is in the first collective, and hears nothing for a while.
      const first = [ranks[1].allreduce(arrays[1])];
      const { arrive } = transports[1];
      const held = [];
      transports[1].arrive = (event) => held.push(event);
      await new Promise((resolve) => setTimeout(resolve, 5));
      first.push(...[0, 2].map((rank) => ranks[rank].allreduce(arrays[rank])));
      const giveUp = (world) => world.allreduce(Int32Array.of(100), { timeoutMs: 1 }).catch(({ code }) => code);
      for (let i = 0; i < 3; i++) {
        expect(await Promise.all([ranks[0], ranks[2]].map(giveUp))).toEqual(['ERR_TIMEOUT', 'ERR_TIMEOUT']);
      }
      transports[1].arrive = arrive;
      for (const event of held) transports[1].arrive(event);
      await Promise.all(first);
      expect(arrays.map(([sum]) => sum)).toEqual([6, 6, 6]);
      for (let i = 0; i < 3; i++) expect(await giveUp(ranks[1])).toBe('ERR_TIMEOUT');
      await run((world) => world.barrier());
    }));
});

describe('the areas of communicators', () => {
  const sumOn = async (communicator) => {
    const one = Int32Array.of(1);
    await communicator.allreduce(one);
    return one[0];
  };

  test('serve again once every member has closed', () =>
    withSimulation(3, ONE_HOST, async (simulation) => {
      await simulation.run(async (world) => {
        for (let i = 0; i < 3 * AREAS; i++) {
          const twin = await world.dup();
          await simulation.dawdle();
          expect(await sumOn(twin)).toBe(3);
          twin.close();
        }
      });
      expect(messagesOf(simulation)).toBe(0);
    }));

  test('keep their last collective for a member that has yet to read it', () =>
    withSimulation(2, ONE_HOST, async ({ ranks, run }) => {
      const twins = await run((world) => world.dup());
      await Promise.all(twins.map(sumOn));
      const late = twins[1].broadcast(new Int32Array(1));
      const { self } = twins[0].collectives.shared.group;
      await twins[0].broadcast(Int32Array.of(7));
      twins[0].close();
      const next = await run((world) => world.dup());
      expect(next[0].collectives.shared.group.self.areaIndex).not.toBe(self.areaIndex);
      await Promise.all([late, ranks.map((world) => world.barrier())].flat());
    }));

  test('give way to messages when one rank has run out of them', () =>
    withSimulation(3, ONE_HOST, async (simulation) => {
      await simulation.run(async (world) => {
        for (let i = 1; i < AREAS; i++) await world.split({ color: world.rank === 0 ? null : 0 });
      });
      expect(messagesOf(simulation)).toBe(0);
      expect(await simulation.run(async (world) => sumOn(await world.dup()))).toEqual([3, 3, 3]);
      expect(messagesOf(simulation)).toBeGreaterThan(0);
    }));
});
