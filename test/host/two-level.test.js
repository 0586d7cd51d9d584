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

test('only leaders send data between hosts', () => {
  const hostOf = (rank) => rank >> 2;
  return withSimulation(12, { hostOf }, async (simulation) => {
    await simulation.run((world) => world.allreduce(new Float64Array(100_000)));
    const far = simulation.transports.map(({ peers }, rank) =>
      // The next rank gets an empty message, to check that the two are in the same collective.
      peers.some((peer) => hostOf(peer) !== hostOf(rank) && peer !== (rank + 1) % 12),
    );
    expect([...far.keys()].filter((rank) => far[rank])).toEqual([0, 4, 8]);
  });
});
