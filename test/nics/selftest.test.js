import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { underNic } from '../support/strict-nic.js';

function selftest(args, { prefix = [], env } = {}) {
  const [command, ...words] = [...prefix, 'prereg', 'selftest', ...args];
  const options = { env: { ...process.env, PREREG_TRANSPORT: '', ...env }, encoding: 'utf8', timeout: 150_000 };
  return spawnSync(command, words, options);
}

function failuresOf(args, nic) {
  const { status, stdout, stderr } = selftest(['--json', ...args], nic);
  expect(status, stderr).toBe(1);
  const { ok, checks } = JSON.parse(stdout);
  expect(ok).toBe(false);
  return Object.fromEntries(
    checks.filter(({ status }) => status === 'fail').map(({ name, failures }) => [name, failures]),
  );
}

test('on soft-RoCE every check passes, and has a line', () => {
  const { status, stdout, stderr } = selftest([]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(
    stdout
      .match(/^\w+ +\w+/gm)
      .slice(0, -1)
      .map((line) => line.replace(/^ok +/, ''))
      .join(' '),
  ).toBe('device writes reads atomics grants init links eager rendezvous collectives windows close');
  expect(stdout).toMatch(/emulated soft-RoCE.*over verbs.*Every byte was right/s);
});

test('one wrong byte fails each check that moves data, with the host, the port and the remedy', () => {
  const failures = failuresOf([], underNic('mlx5-ib', 'corrupt'));
  expect(Object.keys(failures).join(' ')).toBe('writes reads grants links eager rendezvous collectives windows');
  for (const each of Object.values(failures)) expect(each[0].code).toBe('WRONG_DATA');
  expect(failures.writes[1]).toMatchObject({
    rank: 1,
    host: 'guest0',
    port: 'mlx5_3:1',
    message: expect.stringContaining('byte 4096 of a write of 4097 bytes'),
    remedy: expect.stringContaining('firmware'),
  });
});

test('a NIC that completes nothing gives timeouts, which name the peer', () => {
  const failures = failuresOf(['--timeout', '3s'], underNic('mlx5-ib', 'stall'));
  expect(Object.keys(failures)).toEqual(['writes', 'links']);
  expect(failures.writes[0].code).toBe('ERR_TIMEOUT');
  expect(failures.links[0].message).toContain('rank 1 on guest0 (mlx5_3:1) failed');
});

test('a verb that never returns does not hang it', () => {
  const failures = failuresOf(['--timeout', '1s'], underNic('mlx5-ib', 'block'));
  const hung = (port) => ({ port, message: expect.stringContaining('did not return') });
  expect(failures).toMatchObject({ writes: [hung('mlx5_2:1'), hung('mlx5_3:1')] });
});
