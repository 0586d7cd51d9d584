import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';
import { runRanks } from '../support/ranks.js';

/** Each rank prints how its `init` has ended. The last has `env` besides. */
async function initWith(size, env, common = {}) {
  const source = `import { init } from 'rdma-prereg/mpi';
    if (process.env.PMI_RANK === '${size - 1}') Object.assign(process.env, ${JSON.stringify(env)});
    console.log(await init().then(() => 'joined', ({ code, message }) => code + ' ' + message));`;
  const { stdout } = await runRanks(size, source, { env: common });
  return stdout.trim().split('\n');
}

test.each([
  [{ PREREG_TRAFFIC_CLASS: '106' }, {}, 'PREREG_TRAFFIC_CLASS', '106'],
  [{ PREREG_SERVICE_LEVEL: '3' }, {}, 'PREREG_SERVICE_LEVEL', '3'],
  [{ PREREG_FAILURE_TIMEOUT: '1m' }, {}, 'PREREG_FAILURE_TIMEOUT', '60s'],
  [{ PREREG_PKEY: '0x8002' }, { PREREG_PKEY: '0x8001' }, 'PREREG_PKEY', '0x0002'],
])('%j on one rank fails init on each, by name', async (env, common, name, value) => {
  const lines = await initWith(3, env, common);
  expect(lines).toEqual(Array(3).fill(expect.stringMatching(new RegExp(`^ERR_MISMATCH .* ${value} for rank 2 on `))));
  for (const line of lines) expect(line).toContain(name);
});

test('one value in two spellings is no mismatch', async () => {
  const env = { PREREG_TRAFFIC_CLASS: '0x0', PREREG_FAILURE_TIMEOUT: '6000ms', PREREG_PKEY: '0x8001' };
  expect(await initWith(2, env, { PREREG_PKEY: '1' })).toEqual(['joined', 'joined']);
});

test('init refuses a bad value even where it would go unused', async () => {
  const source = `import { init } from 'rdma-prereg/mpi'; await init().catch(({ message }) => console.log(message));`;
  const { stdout } = await runScript(source, { env: { PREREG_SUBNET: 'eth0' } });
  expect(stdout).toMatch(/^Expected a subnet.* for PREREG_SUBNET, but received 'eth0'/);
});
