import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';

// Three ranks get uneven shares, and one of them has two neighbours.
test.each([
  ['heat.js', '64'],
  ['gradient-descent.js', '100'],
])('%s agrees with its serial run', async (name, size) => {
  const args = ['dist/cli/main.js', 'run', '-n', '3', `examples/${name}`, size, '10'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT, timeout: 50_000 });
  expect(stdout).toMatch(/^[^\n]* on 3 rank\(s\): .*, as in the serial run.\n$/);
});
