// The survivors' agreement, with seeded kills in the simulator.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { RdmaError } from '../../dist/index.js';
import { runRanks as runInThread } from '../../dist/testing/index.js';
import { runs } from '../support/fuzz.js';
import { ROOT } from '../support/process.js';
import { runRanks } from '../support/ranks.js';
import { seededRandom, withSimulation } from '../support/simulation.js';

const membersOf = ({ collectives: { group } }) =>
  Array.from({ length: group.size }, (_, rank) => group.worldRankOf(rank));

test('the survivors agree on the members, whoever dies during the call', { timeout: 180_000 }, async () => {
  const { seed: first, numRuns } = runs(400);
  let withLateDeath = 0;
  for (let seed = first; seed < first + numRuns; seed++) {
    const random = seededRandom(seed);
    const size = 2 + random(7);
    await withSimulation(size, { seed, poolSize: '64KiB', eagerLimit: [8, 4096][random(2)] }, async (simulation) => {
      const alive = new Set(simulation.ranks.keys());
      // Mostly the coordinator, whose death is the hard case.
      const kill = () => {
        const victim = [...alive][random(3) === 0 ? random(alive.size) : 0];
        if (alive.size > 1 && alive.delete(victim)) simulation.kill(victim);
      };
      if (random(4) > 0) kill();
      const atStart = [...alive];
      const calls = simulation.ranks.map((world) =>
        simulation
          .dawdle()
          .then(() => world.shrink())
          .catch((error) => error),
      );
      for (let kills = random(4); kills > 0; kills--) {
        for (let turns = random(4); turns > 0; turns--) await simulation.dawdle();
        kill();
      }
      const made = await Promise.all([...alive].map((rank) => calls[rank]));
      const members = membersOf(made[0]);
      expect(made.map(membersOf), `seed ${seed}`).toEqual(made.map(() => members));
      expect(members).toEqual(expect.arrayContaining([...alive]));
      expect(atStart).toEqual(expect.arrayContaining(members));
      // One that has died too late to be left out takes another shrink.
      if (members.length > alive.size) withLateDeath++;
      const whole = members.length > alive.size ? await Promise.all(made.map((each) => each.shrink())) : made;
      expect(await Promise.all(whole.map((each) => each.allgatherValues(each.rank)))).toEqual(
        made.map(() => [...made.keys()]),
      );
    });
  }
  expect(withLateDeath).toBeGreaterThan(numRuns / 20);
});

test("the manual's loop ends alike on all the survivors, whenever ranks die", { timeout: 180_000 }, async () => {
  const [loop] = /^let \[comm, step\].*?^}$/ms.exec(readFileSync(join(ROOT, 'docs/failures.md'), 'utf8'));
  const solve = new Function('world', 'steps', 'doStep', `return (async () => { ${loop} return comm; })();`);
  const { seed: first, numRuns } = runs(60);
  let withDeaths = 0;
  for (let seed = first; seed < first + numRuns; seed++) {
    const random = seededRandom(seed);
    await withSimulation(5, { seed, poolSize: '64KiB', hostOf: (rank) => rank }, async (simulation) => {
      const alive = new Set(simulation.ranks.keys());
      const run = (world, onKilled) => {
        let lastSum;
        const doStep = async (comm) => {
          const sum = comm.allreduceValue(1);
          if (random(8) === 0) {
            simulation
              .dawdle()
              .then(() => alive.size > 2 && alive.delete(world.rank) && onKilled(simulation.kill(world.rank)));
          }
          lastSum = await sum;
        };
        return solve(world, 2, doStep).then((comm) => [lastSum, membersOf(comm)]);
      };
      const ends = await Promise.all(
        simulation.ranks.map((world) => new Promise((end) => run(world, end).then(end, end))),
      );
      const results = [...alive].map((rank) => ends[rank]);
      expect(results, `seed ${seed}`).toEqual(results.map(() => [expect.any(Number), results[0][1]]));
      expect(new Set(results.map(([sum]) => sum)).size, `seed ${seed}`).toBe(1);
      if (alive.size < 5) withDeaths++;
    });
  }
  expect(withDeaths).toBeGreaterThan(numRuns / 3);
});

test.each([
  [
    [0, 1],
    [0, 2, 3],
  ],
  [
    [2, 3],
    [0, 1, 2],
  ],
])('a cut link between the living ranks %j puts the later one out', ([a, b], expected) =>
  withSimulation(4, {}, async (simulation) => {
    simulation.engines[a].failPeer(b, new RdmaError('ERR_RANK_FAILED', 'The link is cut.', { rank: b }));
    const results = await simulation.run((world) =>
      world.shrink().then(membersOf, ({ code, rank }) => [code, rank].join()),
    );
    expect(results).toEqual([0, 1, 2, 3].map((rank) => (rank === b ? `ERR_RANK_FAILED,${b}` : expected)));
  }),
);

test('a shrink that is given up goes on, and a rank that ends without calling it is left out', async () => {
  const sums = await runInThread(4, async (world) => {
    if (world.rank === 0) return undefined;
    if (world.rank === 1) {
      await expect(world.shrink({ timeoutMs: 20 })).rejects.toThrow(/timed out .* to agree on the survivors/);
      await world.sendValue('now', { to: 3 });
    }
    if (world.rank === 3) await world.recvValue();
    const survivors = await world.shrink();
    return survivors.allreduceValue(world.rank);
  });
  expect(sums).toEqual([undefined, 6, 6, 6]);
});

test.concurrent.each(['shm', 'tcp'])(
  'over %s, a job goes on after one kill and another, with windows too',
  async (transport) => {
    const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init();
    let ranks = world;
    for (let step = 0; step < 4; ) {
      if (world.rank === [-1, 0, 3][step]) process.kill(process.pid, 'SIGKILL');
      try {
        await ranks.allreduce(new Float64Array(100_000));
        await ranks.barrier();
        step++;
      } catch {
        ranks = await ranks.shrink();
        step = await ranks.allreduceValue(step, { op: 'min' }).catch(() => step);
      }
    }
    const counter = await ranks.createWindow(ranks.alloc(Int32Array, 1));
    await counter.accumulate(Int32Array.of(world.rank), { to: 0 });
    await counter.fence();
    if (ranks.rank === 0) console.log(ranks.size, counter.array[0]);`;
    const { stdout, stderr } = await runRanks(5, source, { flags: ['--keep-going', '--transport', transport] });
    expect(stdout, stderr).toBe('3 7\n');
  },
);
