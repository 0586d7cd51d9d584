// The task farm: its results and errors in one thread, its deaths in the simulator, and its stuck workers in real jobs.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { runRanks as runInThread } from '../../dist/testing/index.js';
import { runRanks } from '../support/ranks.js';
import { seededRandom, withSimulation } from '../support/simulation.js';

const range = (length) => [...Array(length).keys()];
const never = () => new Promise(() => {});
/** The errors of a map on each rank. */
const errorsOf = (size, tasks, work, options) =>
  runInThread(size, (world) =>
    world
      .map(tasks, (task) => work(task, world), options)
      .then(
        () => undefined,
        (error) => error,
      ),
  );

test.each([1, 2, 4])('%i ranks give rank 0 the results in order, and several maps may be under way', async (size) => {
  const results = await runInThread(size, (world) =>
    Promise.all([
      world.map(world.rank === 0 ? range(300) : null, (task, index) => task * index),
      world.map(new Set(['a', 'b']), async (task) => Buffer.alloc(200_000, task).toString()),
      world.map([], never),
    ]),
  );
  expect(results[0]).toEqual([range(300).map((task) => task ** 2), ['a'.repeat(200_000), 'b'.repeat(200_000)], []]);
  expect(results.slice(1)).toEqual(Array(size - 1).fill([null, null, null]));
});

test('a slow task holds up no other, and a rank that comes late or never is not waited for', async () => {
  const { promise: othersDone, resolve } = withResolvers();
  let done = 0;
  const [ranks] = await runInThread(5, async (world) => {
    if (world.rank === 4) return undefined;
    if (world.rank === 3) await othersDone.then(() => sleep(50));
    return world.map(range(50), async (task) => {
      if (task === 0) await othersDone;
      else if (++done === 49) resolve();
      return world.rank;
    });
  });
  expect(ranks.slice(1)).toEqual(Array(49).fill(3 - ranks[0]));
});

function withResolvers() {
  let resolve;
  const promise = new Promise((each) => {
    resolve = each;
  });
  return { promise, resolve };
}

test.each([1, 3])('a task that throws rejects the call on all %i ranks, with its error and index', async (size) => {
  const errors = await errorsOf(size, range(20), (task) => {
    if (task === 7) throw Object.assign(new RangeError('too far'), { code: 'E_FAR' });
  });
  expect(errors).toMatchObject(
    Array(size).fill({
      code: 'ERR_TASK_FAILED',
      index: 7,
      message: expect.stringMatching(/^Task 7 .*RangeError: too far/),
    }),
  );
  expect(errors[0].cause).toBeInstanceOf(RangeError);
  expect(errors[0].cause).toMatchObject({ code: 'E_FAR', stack: expect.stringContaining('map.test.js') });
});

test.each([
  ['a task that cannot be sent', [1, () => {}], (task) => task, { code: 'ERR_INVALID_ARGUMENT', index: 1 }],
  [
    'a result that cannot be sent',
    [1],
    () => () => {},
    { code: 'ERR_TASK_FAILED', index: 0, message: expect.stringMatching(/cannot be sent/) },
  ],
  ['a throw that cannot be sent', [1], () => Promise.reject({ method() {} }), { code: 'ERR_TASK_FAILED', index: 0 }],
])('%s is an error', async (_, tasks, work, expected) => {
  expect(await errorsOf(2, tasks, work)).toMatchObject([expected, { code: expected.code }]);
});

test.each([
  [5, {}, 3, /tried 3 time/],
  [5, { retries: 0 }, 1, /tried 1 time/],
  [3, {}, 2, /No worker is left/],
  [1, {}, 1, /No worker is left/],
])('with %i ranks and %j, a task that always times out is tried %i times', async (size, options, tries, message) => {
  const workers = [];
  const work = (task, { rank }) => (task === 2 ? workers.push(rank) && never() : task);
  const [error] = await errorsOf(size, range(6), work, { ...options, taskTimeoutMs: 300 });
  expect(error).toMatchObject({ code: 'ERR_TIMEOUT', index: 2, message: expect.stringMatching(message) });
  expect([workers.length, new Set(workers).size]).toEqual([tries, tries]);
});

test('bad arguments are refused on the spot, and a map that is given up ends on every rank', async () => {
  const errors = await runInThread(3, async (world) => {
    const bad = [
      [[1], 'work'],
      [7, never],
      ['text', never],
      [[1], never, { retries: -1 }],
      [[1], never, { taskTimeoutMs: 0 }],
    ];
    for (const args of world.rank === 0 ? bad : [])
      await expect(world.map(...args)).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
    return world.map([1], never, world.rank === 0 ? { timeoutMs: 100 } : {}).catch((error) => error);
  });
  expect(errors).toMatchObject(
    Array(3).fill({ code: 'ERR_TIMEOUT', rank: 0, message: expect.stringMatching(/1 tasks without a result/) }),
  );
});

test("dead workers' tasks go to others, in this map and the next, and the manager's death ends the workers' calls", async () => {
  let repeated = 0;
  for (let seed = 0; seed < 30; seed++) {
    await withSimulation(5, { seed, poolSize: '64KiB' }, async (simulation) => {
      const random = seededRandom(seed);
      const victims = [1 + random(4), 1 + random(4), 1 + random(4)];
      const deaths = victims.map(() => random(30));
      let started = 0;
      const work = async (task) => {
        for (const [index, victim] of victims.entries()) if (started === deaths[index]) simulation.kill(victim);
        started++;
        await simulation.dawdle();
        return 'x'.repeat(task * 10);
      };
      const twice = async (world) => [
        await world.map(range(20), work, { retries: 3 }),
        await world.map(range(20), work, { retries: 3 }),
      ];
      const [results] = await Promise.all(simulation.ranks.map((world) => twice(world).catch((error) => error)));
      expect(results, `seed ${seed}`).toEqual(Array(2).fill(range(20).map((task) => 'x'.repeat(task * 10))));
      repeated += started - 40;
      const orphans = simulation.ranks
        .slice(1)
        .filter(({ rank }) => !victims.includes(rank))
        .map((world) => world.map(null, work).catch((error) => error));
      simulation.kill(0);
      expect(await Promise.all(orphans)).toMatchObject(orphans.map(() => ({ code: 'ERR_RANK_FAILED', rank: 0 })));
    });
  }
  expect(repeated).toBeGreaterThan(10);
});

const STUCK = {
  computes: 'for (;;) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);',
  waits: 'await new Promise((resolve) => setTimeout(resolve, 1e9));',
};

test.concurrent.each([
  ['computes', 'prereg', 'shm', 'await world.close();'],
  ['computes', 'prereg', 'tcp', ''],
  ['waits', 'prereg', 'shm', 'await world.close();'],
  ['waits', 'mpich', 'shm', ''],
  ['computes', 'mpich', 'shm', 'await world.close();'],
  ['computes', 'openmpi', 'shm', 'await world.close();'],
])(
  'a stuck worker that %s does not keep the job from ending, under %s over %s',
  async (how, launcher, transport, end) => {
    const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init({ transport: '${transport}' });
    await world.barrier();
    const results = await world.map([1, 2, 3, 4], async (task) => {
      if (world.rank === 1) { ${STUCK[how]} }
      await new Promise((resolve) => setTimeout(resolve, 100));
      return 2 * task;
    }, { taskTimeoutMs: 2000 });
    ${end}
    if (world.rank === 0) console.log(results.join());`;
    const { status, stdout, stderr } = await runRanks(3, source, { launcher });
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: '2,4,6,8\n' });
    expect(stderr).toContain('Rank 1 is stuck in a task of map');
  },
);

test.concurrent('a worker that is only slow comes back, and the job has no loss', async () => {
  const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init();
    await world.barrier();
    const work = (task) => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, world.rank === 1 ? 4000 : 100), task);
    const results = await world.map([1, 2, 3], work, { taskTimeoutMs: 2000 });
    console.log(await world.allreduceValue(results?.length ?? 0));`;
  expect(await runRanks(3, source)).toMatchObject({ status: 0, stdout: '3\n'.repeat(3), stderr: '' });
});
