import { execFile } from 'node:child_process';
import { release } from 'node:os';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { SCENARIOS } from '../support/message-scenarios.js';
import { asOrdinaryUser, ROOT } from '../support/process.js';
import { runRanks } from '../support/ranks.js';
import { DEVICE } from '../support/verbs.js';

const TIMEOUT_MS = 150_000;
const OVER_VERBS = { PREREG_TRANSPORT: 'verbs' };
const SCENARIOS_URL = JSON.stringify(new URL('../support/message-scenarios.js', import.meta.url));

/** Rejects unless the status is 0. */
async function prereg(...args) {
  const options = { cwd: ROOT, env: { ...process.env, ...OVER_VERBS }, timeout: TIMEOUT_MS };
  return promisify(execFile)(process.execPath, ['dist/cli/main.js', ...args], options);
}

test.each([
  ['the default pool', 'undefined', asOrdinaryUser()],
  // It needs the module's group, and more than 8 MiB of memlock.
  ['an LWK', "await bootLwk({ device: openDevice(), size: '8MiB', remoteAccess: 'read' })", []],
])('messages do what they must over verbs, on %s', async (_, pool, prefix) => {
  const source = `
    import { openDevice } from 'rdma-prereg';
    import { bootLwk } from 'rdma-prereg/lwk';
    import { init } from 'rdma-prereg/mpi';
    import { runScenarios } from ${SCENARIOS_URL};

    const world = await init({ pool: ${pool} });
    await runScenarios(world);
    if (world.rank === 0) console.log(world.transport, world.pool.stats().preregisteredBytes > 0);
    await world.close();
  `;
  const { status, stdout, stderr } = await runRanks(3, source, {
    env: OVER_VERBS,
    timeout: TIMEOUT_MS,
    prefix,
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toBe(
    `${Object.keys(SCENARIOS)
      .map((name) => `passed: ${name}\n`)
      .join('')}verbs true\n`,
  );
});

// The examples and the other benchmarks run between two hosts, in test/two-hosts.
test('bench allreduce starts its ranks, and prints one report', async () => {
  const sizes = [8, 65_536];
  const variants = ['linux', 'offloaded', 'cached', 'preregistered', 'preregistered-lwk', 'ordinary'];
  const { stdout, stderr } = await prereg('bench', 'allreduce', '--sizes', sizes.join(), '--iterations', '1', '--json');
  const time = expect.toSatisfy((ns) => ns > 0);
  const none = { registrationNs: 0, deregistrationNs: 0, unmapNs: 0 };
  const all = { registrationNs: time, deregistrationNs: time, unmapNs: time };
  // At 8 bytes the scratch is kept, and the data is copied.
  const overheads = {
    65536: { linux: all, offloaded: all, 'preregistered-lwk': { unmapNs: time }, ordinary: { ...all, unmapNs: 0 } },
  };
  const pairs = [
    ['preregistered', 'ordinary'],
    ['preregistered', 'linux'],
    ['preregistered', 'cached'],
    ['preregistered-lwk', 'offloaded'],
    ['preregistered-lwk', 'cached'],
  ];
  expect(JSON.parse(stdout)).toEqual({
    benchmark: 'allreduce',
    environment: { ...DEVICE, kernel: release(), node: process.version },
    rows: sizes.flatMap((bytes) =>
      variants.map((variant) => ({
        variant,
        bytes,
        p50Ns: time,
        p99Ns: time,
        iterations: 1,
        ...none,
        ...overheads[bytes]?.[variant],
      })),
    ),
    savings: pairs.flatMap(([variant, baseline]) =>
      sizes.map((bytes) => ({ variant, baseline, bytes, saved: expect.any(Number), interval: null })),
    ),
  });
  expect(stderr).toContain('2 ranks over verbs');
});
