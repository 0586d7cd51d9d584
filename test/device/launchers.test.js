import { afterAll, beforeAll, expect, test } from 'vitest';
import { FETCH_CARDS, runRanks } from '../support/ranks.js';
import { startSlurm } from '../support/slurm.js';

const JOIN = `import { init } from 'rdma-prereg/mpi';
  const world = await init({ transport: 'verbs' });
  const { rank } = world;`;
const timeout = 150_000;

let slurm;
beforeAll(async () => {
  slurm = await startSlurm();
});
afterAll(() => slurm?.stop());

// Under prereg run they do so in mpi.test.js, and under srun in test/two-hosts.
test.each(['mpich', 'openmpi'])('under %s, two ranks talk over verbs and end', async (launcher) => {
  const source = `${JOIN}
    const received = new Int32Array(1);
    await Promise.all([world.send(Int32Array.of(40 + rank), { to: 1 - rank }), world.recv(received)]);
    console.log([rank, world.size, world.transport, received].join());`;
  const { status, stdout, stderr } = await runRanks(2, source, { launcher, timeout });
  expect(status, stderr).toBe(0);
  expect(stdout.trim().split(/\s+/).sort()).toEqual(['0,2,verbs,41', '1,2,verbs,40']);
});

// The other launchers run on the host, where their failures are tested.
test("under srun, one rank throws: the job ends, not zero, with that rank's error", async () => {
  const source = `${JOIN}
    if (rank === 1) throw new Error('bad ' + rank);
    await world.recv(new Int32Array(1));`;
  const { status, stderr } = await runRanks(2, source, { launcher: 'slurm', env: slurm.env, timeout });
  expect(status).toBeGreaterThan(0);
  expect(stderr).toContain('Error: bad 1');
});

test('under srun, cards are fetched while the event loop and microtasks stand still', async () => {
  const { status, stdout, stderr } = await runRanks(2, FETCH_CARDS, { launcher: 'slurm', env: slurm.env, timeout });
  expect(status, stderr).toBe(0);
  expect(stdout).toBe('card 0,card 1,card 0 ERR_CLOSED\n'.repeat(2));
});

test('srun without PMI is an error that gives the flag', async () => {
  const { status, stderr } = await runRanks(2, JOIN, {
    launcher: 'slurm',
    flags: ['--mpi=none'],
    env: slurm.env,
    timeout,
  });
  expect(status).toBe(1);
  expect(stderr).toContain('Add --mpi=pmi2 to srun');
});

test('under srun, a timeout names the rank that never called init, and ends the job', async () => {
  const source = `if (process.env.PMI_RANK === '1') setInterval(() => {}, 1000);
    else await (await import('rdma-prereg/mpi')).init({ timeoutMs: 3000 });`;
  const { status, stderr } = await runRanks(2, source, { launcher: 'slurm', env: slurm.env, timeout });
  expect(status).toBeGreaterThan(0);
  expect(stderr).toContain('rank 1 of 2 had not called init');
});
