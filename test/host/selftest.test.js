// The command and its launchers, over shared memory. test/nics has it on a device, and on one that fails.
import { spawnSync } from 'node:child_process';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';

const SELFTEST = [process.execPath, join(ROOT, 'dist/cli/main.js'), 'selftest'];
const LAUNCHERS = {
  'no launcher': [],
  'prereg run': [...SELFTEST.slice(0, 2), 'run', '-n', '3', '--exec'],
  mpiexec: ['mpiexec.mpich', '-n', '3'],
  'one task': ['mpirun.openmpi', '--allow-run-as-root', '-n', '1'],
  mpirun: ['mpirun.openmpi', '--allow-run-as-root', '--oversubscribe', '-n', '3'],
};

function selftest(launcher, args, env) {
  const [command, ...words] = [...LAUNCHERS[launcher], ...SELFTEST, ...args];
  return spawnSync(command, words, { env: { ...process.env, ...env }, encoding: 'utf8', timeout: 50_000 });
}

const statusesOf = ({ checks }) => checks.map(({ status }) => status).join(' ');

test.each(Object.keys(LAUNCHERS))('with %s it prints one result for all ranks', (launcher) => {
  const ranks = ['no launcher', 'one task'].includes(launcher) ? ['--ranks', '3'] : [];
  const { status, stdout, stderr } = selftest(launcher, ['--json', '--transport', 'shm', ...ranks]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  const result = JSON.parse(stdout);
  expect(result).toMatchObject({ ok: true, ranks: 3, hosts: 1, transport: 'shm' });
  expect(statusesOf(result)).toBe('skip skip skip skip skip ok ok ok ok ok ok ok');
});

test.each(['no launcher', 'mpiexec'])(
  'with %s and no device it fails, and names each rank, its host and the remedy',
  (launcher) => {
    const { status, stdout } = selftest(launcher, [], { PREREG_DEVICE: 'absent0' });
    expect(status).toBe(1);
    expect(stdout).toMatch(
      new RegExp(`^fail +device .*rank 1 on ${hostname()}: .*ERR_NO_DEVICE.*Remedy: .*doctor`, 's'),
    );
    expect(stdout).toMatch(/^ok +windows .*has failed/ms);
  },
);

test.each(['no launcher', 'mpiexec'])('with %s, a rank that crashes as it exits is a failure', (launcher) => {
  const crash = `if (process.env.PMI_RANK === '1' && process.argv[1].includes('selftest-rank')) process.on('exit', () => process.kill(process.pid, 'SIGKILL'));`;
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(crash)}` };
  const { status, stdout, stderr } = selftest(launcher, ['--transport', 'shm', '--timeout', '1s'], env);
  expect(status).toBe(1);
  expect(stdout + stderr).toMatch(/^fail +close .*ended with status 137/ms);
});

test('a rank that dies is a failure', () => {
  const die = `if (process.env.PMI_RANK === '1') process.kill(process.pid, 'SIGKILL');`;
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(die)}` };
  const { status, stdout } = selftest('no launcher', ['--json', '--transport', 'shm'], env);
  const failures = JSON.parse(stdout).checks.flatMap((check) => check.failures);
  expect(status).toBe(1);
  expect(failures).toContainEqual(expect.objectContaining({ rank: 1, message: expect.stringContaining('died') }));
});

test.each([
  ['no launcher', ['--ranks', '1'], '--ranks'],
  ['no launcher', ['--timeout', '5'], '--timeout'],
  ['prereg run', ['--ranks', '3'], 'a launcher has started the ranks'],
])('with %s, %j is a usage error', (launcher, args, text) => {
  expect(selftest(launcher, args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(text) });
});
