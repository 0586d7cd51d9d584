import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';

const PROGRAM = join(ROOT, 'build/kmod-test');

// These tests change the module's caps and unload it.
if (!process.env.GUEST_MODULE) throw new Error('run this in the guest: npm run guest -- vitest run --project module');

// npm test has compiled it on the host, which is much faster.
execFileSync('make', ['-s', '-C', join(ROOT, 'test/kmod')]);
const names = execFileSync(PROGRAM, { encoding: 'utf8' }).trim().split('\n');

function expectSuccess(command, ...args) {
  const { status, signal, stderr } = spawnSync(command, args, { encoding: 'utf8' });
  expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: '' });
}

for (const name of names) test(name.replaceAll('_', ' '), () => expectSuccess(PROGRAM, name));

test('the module unloads after all that, and takes its caps as parameters', () => {
  expectSuccess('rmmod', 'prereg');
  expect(existsSync('/dev/prereg')).toBe(false);
  expectSuccess('insmod', process.env.GUEST_MODULE, 'user_limit_mb=0');
  expect(spawnSync(PROGRAM, ['a_partition_starts_zeroed'], { encoding: 'utf8' }).stderr).toMatch(/quota exceeded/);
  expectSuccess('rmmod', 'prereg');
  expectSuccess('insmod', process.env.GUEST_MODULE);
});
