import { expect, test } from 'vitest';
import { runModel, timeoutOf, withEnvironment } from '../support/model/job.js';

const timeout = timeoutOf(50_000);

const RUNS = [
  { ranks: 1, seed: 1, steps: 150 },
  { ranks: 2, seed: 2, steps: 250 },
  { ranks: 2, seed: 3, steps: 200, eagerLimit: 64 },
  { ranks: 3, seed: 4, steps: 150 },
  { ranks: 3, seed: 5, steps: 150, eagerLimit: 65_536 },
  { ranks: 5, seed: 6, steps: 100 },
  { ranks: 5, seed: 7, steps: 100, eagerLimit: 1000 },
].map(withEnvironment);

test.each(RUNS)(
  'a random program agrees with its model over shared memory: $ranks ranks, seed $seed',
  async (run) => {
    const { status, stdout, stderr } = await runModel({ ...run, transport: 'shm', timeout });
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: 'shm\n' });
  },
  timeout + 10_000,
);

test.each([
  ['in a message', 'recv', 'result.bytes > 0', 'result.bytes - 1', /byte \d+ of \d+ is/],
  ['in a reduction', 'allreduce', 'buffer.byteLength > 0', 'buffer.byteLength >> 1', /byte \d+ of \d+ is/],
  ['before an array', 'broadcast', 'buffer.byteOffset > 0', '-1', /guard byte \d+ was overwritten/],
])('one wrong bit %s is caught', async (_, method, condition, offset, report) => {
  const prepare = `
    const original = world.${method};
    world.${method} = async (buffer, options) => {
      const result = await original.call(world, buffer, options);
      if (${condition}) {
        new Uint8Array(buffer.buffer)[buffer.byteOffset + ${offset}] ^= 1;
        world.${method} = original;
      }
      return result;
    };`;
  const { status, stderr } = await runModel({ ranks: 1, seed: 1, steps: 500, transport: 'shm', prepare });
  expect(stderr).toMatch(/Seed 1, step \d+, rank 0: /);
  expect(stderr).toMatch(report);
  expect(status).toBe(1);
});
