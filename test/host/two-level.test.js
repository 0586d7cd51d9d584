import { expect, test } from 'vitest';
import { withSimulation } from '../support/simulation.js';

const LAYOUTS = [
  [4, (rank) => rank >> 1],
  [7, (rank) => rank % 3],
  [9, (rank) => (rank === 4 ? 1 : 0)],
  [24, (rank) => Math.floor(rank / 5)],
];

test.each(LAYOUTS)('collectives in two levels are right on %i ranks', (size, hostOf) =>
  withSimulation(size, { hostOf }, (simulation) =>
    simulation.run(async (world) => {
      for (const count of [0, 5, 20_000]) {
        const sum = new Int32Array(count).fill(world.rank + 1);
        await world.allreduce(sum);
        expect(sum.every((value) => value === (size * (size + 1)) / 2)).toBe(true);
        for (const root of [0, size - 1]) {
          await world.broadcast(sum.fill(world.rank), { root });
          expect(sum.every((value) => value === root)).toBe(true);
        }
      }
    }),
  ),
);

test.each(LAYOUTS)('a barrier in two levels holds %i ranks until the last', (size, hostOf) =>
  withSimulation(size, { hostOf }, async (simulation) => {
    let entered = 0;
    await simulation.run(async (world) => {
      for (let i = 0; i < world.rank; i++) await simulation.dawdle();
      entered++;
      await world.barrier();
      expect(entered).toBe(size);
    });
  }),
);

/** The ranks of other hosts that each rank has sent to. The next rank only gets an empty message, as a check. */
async function farPeers(size, hostOf, call) {
  return await withSimulation(size, { hostOf }, async ({ run, transports }) => {
    await run(call);
    const isFar = (rank, peer) => hostOf(peer) !== hostOf(rank) && peer !== (rank + 1) % size;
    return transports.map(({ peers }, rank) => peers.filter((peer) => isFar(rank, peer)).sort((a, b) => a - b));
  });
}

test('only the first rank of each host sends a small array between hosts', async () => {
  const peers = await farPeers(
    6,
    (rank) => Math.floor(rank / 3),
    (world) => world.allreduce(new Float64Array(100)),
  );
  expect(peers).toEqual([[3], [], [], [0], [], []]);
});

test.each([
  ['allreduce', {}, [[3], [4], [5], [0], [1], [2]]],
  ['broadcast', { root: 1 }, [[3], [4], [5], [], [], []]],
  ['reduce', { root: 1 }, [[], [], [], [0], [1], [2]]],
])('all the ranks of a host share the network phase of a large %s', async (name, options, expected) => {
  const call = (world) => world[name](new Float64Array(100_000), options);
  expect(await farPeers(6, (rank) => Math.floor(rank / 3), call)).toEqual(expected);
});

test('a rank of a smaller host owns several lanes', async () => {
  const call = (world) => world.allreduce(new Float64Array(100_000));
  expect(await farPeers(6, (rank) => rank >> 2, call)).toEqual([[4], [4], [5], [5], [0, 1], [2, 3]]);
});
