import { expect, test } from 'vitest';
import { init } from '../../dist/mpi/index.js';
import { FAILURE_SCENARIOS } from '../support/failure-scenarios.js';
import { expectSurvivors } from '../support/failures.js';
import { runRanks } from '../support/ranks.js';

const START = "import { init } from 'rdma-prereg/mpi'; const world = await init();";

test.concurrent.each(Object.keys(FAILURE_SCENARIOS))('over shared memory: %s', (name) => expectSurvivors(name));

test('abort ends the job with its status, even under --keep-going', async () => {
  const source = `${START} if (world.rank === 1) world.abort(7); else setInterval(() => {}, 1000);`;
  const { status, stderr } = await runRanks(3, source, { flags: ['--keep-going'] });
  expect([status, stderr]).toEqual([7, 'prereg: rank 1 aborted the job with status 7.\n']);
});

test('a close that is given up says who is missing', async () => {
  const source = `${START}
    if (world.rank === 0) await world.close({ timeoutMs: 100 }).catch(({ code, message }) => console.log(code, message));
    else while (world.failedRanks.length === 0) await new Promise((resolve) => setTimeout(resolve, 50));`;
  const { status, stdout } = await runRanks(2, source);
  expect(stdout).toMatch(/^ERR_TIMEOUT .* rank 1, to close the world/);
  expect(status).toBe(0);
});

test('a close whose signal has aborted already closes the world all the same', async () => {
  const world = await init();
  await expect(world.close({ signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'ERR_ABORTED' });
  await expect(world.barrier()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
});

test('after one link is cut, no rank waits to close at a barrier that others skip', async () => {
  const source = `import { RdmaError } from 'rdma-prereg'; ${START}
    await world.barrier();
    if (world.rank === 0) world.runtime.engine.failPeer(1, new RdmaError('ERR_PROTOCOL', 'Nothing is wrong.', { rank: 1 }));
    while (world.rank < 2 && world.failedRanks.length === 0) await new Promise((resolve) => setTimeout(resolve, 20));
    await world.close({ timeoutMs: 6000 });`;
  expect(await runRanks(4, source)).toMatchObject({ status: 0, stderr: '' });
});

test.each(['prereg', 'mpich', 'openmpi'])(
  'under %s, an init that is aborted names who is missing',
  async (launcher) => {
    const source = `import { init } from 'rdma-prereg/mpi';
    if ((process.env.PMI_RANK ?? process.env.PMIX_RANK) === '1') setTimeout(() => {}, 30_000);
    else {
      await init({ signal: AbortSignal.timeout(500) }).catch(({ code, rank, cause, message }) => {
        console.log([code, rank, cause.name, message].join(' '));
        process.exit(3);
      });
    }`;
    const { stdout } = await runRanks(2, source, { launcher });
    expect(stdout).toContain('ERR_ABORTED 1 TimeoutError init was aborted while rank 1 of 2 had not called init.');
  },
);

test('init checks its signal before it joins', async () => {
  await expect(init({ signal: AbortSignal.abort('why') })).rejects.toMatchObject({ code: 'ERR_ABORTED', cause: 'why' });
  await expect(init({ signal: 1 })).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
});

test('NODE_DEBUG=prereg traces the transport and the connections', async () => {
  const { stderr } = await runRanks(2, `${START} await world.barrier();`, { env: { NODE_DEBUG: 'prereg' } });
  expect(stderr).toMatch(/rank 1 of 2: transport shm/);
  expect(stderr).toMatch(/rank 0: shared-memory channel to rank 1/);
});
