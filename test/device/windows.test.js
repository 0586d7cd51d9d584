import { expect, test } from 'vitest';
import { runRanks } from '../support/ranks.js';
import { PASSED } from '../support/window-scenarios.js';

const PRELUDE = `
  import { openDevice } from 'rdma-prereg';
  import { bootLwk } from 'rdma-prereg/lwk';
  import { init } from 'rdma-prereg/mpi';
  import { runScenarios, surviveDeath } from ${JSON.stringify(new URL('../support/window-scenarios.js', import.meta.url))};
  const boot = () => bootLwk({ device: openDevice(), size: '8MiB', remoteAccess: 'read' });`;

function run(transport, source) {
  const options = { env: { PREREG_TRANSPORT: transport }, flags: ['--keep-going'], timeout: 150_000 };
  return runRanks(3, PRELUDE + source, options);
}

test('windows do what they must over verbs, between the default pool and an LWK, and outlive a rank', async () => {
  const { status, stdout, stderr } = await run(
    'verbs',
    `const world = await init({ pool: process.env.PMI_RANK === '1' ? await boot() : undefined });
    await runScenarios(world);
    await surviveDeath(world);
    console.log(world.transport, world.pool.proxyPid > 0);`,
  );
  expect(stdout.slice(0, PASSED.length), stderr).toBe(PASSED);
  expect(stdout.slice(PASSED.length).split('\n').sort(), stderr).toEqual(['', 'verbs false', 'verbs true']);
  expect(status).toBe(137);
});

test('over shared memory, an LWK serves its window itself', async () => {
  const result = await run('shm', 'await runScenarios(await init({ pool: await boot() }));');
  expect(result).toEqual({ status: 0, signal: null, stdout: PASSED, stderr: '' });
});
