import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';

// Six ranks get uneven shares, and in a grid some have neighbours on three sides.
test.each([
  ['heat.js', '64'],
  ['gradient-descent.js', '100'],
])('%s agrees with its serial run', async (name, size) => {
  const args = ['dist/cli/main.js', 'run', '-n', '6', `examples/${name}`, size, '10'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT, timeout: 50_000 });
  expect(stdout).toMatch(/^[^\n]* on 6 rank\(s\): .*, as in the serial run.\n$/);
});

test.each([
  [1, 1],
  [4, 3],
])('farm.js finds its answer with %i ranks, of which %i survive', async (size, left) => {
  const args = ['dist/cli/main.js', 'run', '-n', String(size), '--keep-going', '--status-of', '0', 'examples/farm.js'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT, timeout: 50_000 });
  expect(stdout).toBe(`${left} of ${size} rank(s) are left, and have found all 78498 primes below 1000000.\n`);
});
