// The scenarios that every transport must pass, over TCP on loopback.
import { expect, test } from 'vitest';
import { SCENARIOS as BLOCKING } from '../support/blocking-scenarios.js';
import { FAILURE_SCENARIOS } from '../support/failure-scenarios.js';
import { expectSurvivors } from '../support/failures.js';
import { SCENARIOS as MESSAGES } from '../support/message-scenarios.js';
import { runModel, timeoutOf, withEnvironment } from '../support/model/job.js';
import { asOrdinaryUser } from '../support/process.js';
import { runRanks } from '../support/ranks.js';
import { expectScenarios } from '../support/scenario-jobs.js';
import { SCENARIOS as STALLS } from '../support/stall-scenarios.js';
import { PASSED } from '../support/window-scenarios.js';

const support = (file) => JSON.stringify(new URL(`../support/${file}`, import.meta.url).href);
/** The scenarios take a message above this limit for a large one. */
const init = { transport: 'tcp', eagerLimit: '16KiB' };

test.concurrent.each(Object.keys(FAILURE_SCENARIOS))('%s', (name) => expectSurvivors(name, { init }));

test.concurrent.each([
  ...Object.keys(STALLS).flatMap((name) => (STALLS[name].ranks === 1 ? [] : [[name, 'stall-scenarios.js']])),
  // The first call of each collective differs only in its schedule.
  ...Object.keys(BLOCKING).flatMap((name) =>
    /first call may block: (?!send|a large)/.test(name) ? [] : [[name, 'blocking-scenarios.js']],
  ),
  ['messages go on while the timers are mocked, and afterwards', 'waiting-scenarios.js'],
  ['a world opens, sees a death and closes while the timers are mocked', 'waiting-scenarios.js'],
  ['a loop of calls that a peer keeps up with lets timers run', 'waiting-scenarios.js'],
])('%s', (name, file) => expectScenarios(file, [name], { init }));

test.concurrent.each([undefined, 0])('messages pass every scenario with an eager limit of %s', async (eagerLimit) => {
  const source = `import { init } from 'rdma-prereg/mpi';
    import { runScenarios } from ${support('message-scenarios.js')};
    await runScenarios(await init({ transport: 'tcp', eagerLimit: ${eagerLimit} }));`;
  const { status, stdout, stderr } = await runRanks(3, source, { prefix: asOrdinaryUser() });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout.match(/^passed/gm)).toHaveLength(Object.keys(MESSAGES).length);
});

test.concurrent('windows do what they must, and a dead rank is an error', async () => {
  const source = `import { init } from 'rdma-prereg/mpi';
    import { runScenarios, surviveDeath } from ${support('window-scenarios.js')};
    const world = await init();
    await runScenarios(world, { rounds: 200 });
    await surviveDeath(world);
    console.log(world.transport);`;
  const { status, stdout, stderr } = await runRanks(3, source, { flags: ['--keep-going', '--transport', 'tcp'] });
  expect({ status, stdout }, stderr).toEqual({ status: 137, stdout: `${PASSED}tcp\ntcp\n` });
});

test.concurrent.each(
  [
    { ranks: 2, seed: 21, steps: 200 },
    { ranks: 3, seed: 22, steps: 120, eagerLimit: 100 },
  ].map(withEnvironment),
)(
  'a random program agrees with its model: $ranks ranks, seed $seed',
  async (run) => {
    const { status, stdout, stderr } = await runModel({ ...run, transport: 'tcp', timeout: timeoutOf(50_000) });
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: 'tcp\n' });
  },
  timeoutOf(60_000),
);

test.concurrent.each(['mpich', 'openmpi'])('under %s, the addresses take a round of their own', async (launcher) => {
  const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init({ transport: 'tcp' });
    const sum = Int32Array.of(world.rank);
    world.allreduceSync(sum);
    console.log(world.transport, sum[0]);`;
  expect(await runRanks(3, source, { launcher })).toMatchObject({ status: 0, stdout: 'tcp 3\n'.repeat(3) });
});
