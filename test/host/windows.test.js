import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DESCRIPTOR_LENGTH, parseDescriptor } from '../../dist/mpi/windows/exposure.js';
import { HEADER_BYTES, MAX_DATA_BYTES, parsePacket, writePacket } from '../../dist/mpi/windows/packets.js';
import { ROOT } from '../support/process.js';
import { runRanks } from '../support/ranks.js';
import { PASSED } from '../support/window-scenarios.js';

const PRELUDE = `
  import assert from 'node:assert/strict';
  import { createPool } from 'rdma-prereg';
  import { init } from 'rdma-prereg/mpi';
  import { runScenarios, surviveDeath } from ${JSON.stringify(new URL('../support/window-scenarios.js', import.meta.url))};`;

async function expectOutput(ranks, source, stdout) {
  expect(await runRanks(ranks, PRELUDE + source)).toEqual({ status: 0, signal: null, stdout, stderr: '' });
}

test('windows do what they must over shared memory', () =>
  expectOutput(3, 'await runScenarios(await init(), { rounds: 20_000 });', PASSED));

test('and by active messages, once the access table of each rank is full', () =>
  expectOutput(
    3,
    `import { exportsAnything } from ${JSON.stringify(new URL('../../dist/mpi/transport/transport.js', import.meta.url))};
    const world = await init();
    while (exportsAnything(world.runtime.mapping.export([], []).handle));
    await runScenarios(world, { rounds: 1000, served: true });`,
    PASSED,
  ));

test('a dead rank is an error, and the others go on', async () => {
  const source = `${PRELUDE} await surviveDeath(await init()); console.log('survived');`;
  const { status, stdout, stderr } = await runRanks(3, source, { flags: ['--keep-going'] });
  expect({ status, stdout }, stderr).toEqual({ status: 137, stdout: 'survived\n'.repeat(2) });
});

test('timers fire during a large copy and a spin, and closing the pool or the world closes a window', () =>
  expectOutput(
    2,
    `const pool = createPool({ size: '65MiB' });
    const world = await init({ pool });
    const win = await world.createWindow(world.alloc(world.rank === 0 ? 8 : '64MiB'));
    if (world.rank === 0) {
      await assert.rejects(win.put(Buffer.alloc(64 << 20), { to: 1, timeoutMs: 0 }), { code: 'ERR_TIMEOUT', rank: 1 });
      setTimeout(() => win.array.fill(1), 5);
      while ((await win.fetchAdd(0, { rank: 0 })) === 0n);
    }
    await win.fence();
    if (world.rank === 1) pool.close();
    await world.barrier();
    const closed = world.rank === 0 ? { rank: 1 } : { message: /pool/ };
    await assert.rejects(win.put(Buffer.of(1), { to: 1 }), { code: 'ERR_CLOSED', ...closed });
    await world.close();
    if (world.rank === 0) await assert.rejects(win.fetchAdd(1, { rank: 0 }), { code: 'ERR_CLOSED', message: /world/ });`,
    '',
  ));

test('the key-value example finds its values', async () => {
  const args = ['dist/cli/main.js', 'run', '-n', '3', 'examples/key-value.js'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT, timeout: 30_000 });
  expect(stdout).toBe('2 client(s) each found all 40 values while rank 0 was blocked.\n');
});

const field = fc.oneof({ arbitrary: fc.nat(9), weight: 8 }, fc.double());
const SEEDED = { seed: 6, numRuns: 3000 };

test('a packet is either refused or just what its fields would make', () => {
  const packets = fc.tuple(fc.array(field, { minLength: 5, maxLength: 5 }), fc.constantFrom(-1, 0, 0, 8));
  let accepted = 0;
  fc.assert(
    fc.property(packets, ([fields, extra]) => {
      const buffer = Buffer.alloc(HEADER_BYTES + extra);
      for (const [i, value] of fields.entries()) buffer.writeDoubleLE(value, 8 * i);
      const packet = parsePacket(buffer);
      if (packet === undefined) return;
      accepted++;
      expect(fields.every((value) => Number.isSafeInteger(value) && value >= 0)).toBe(true);
      expect(writePacket(packet)).toHaveLength(buffer.length);
      if (['fetchAdd', 'compareSwap'].includes(packet.type)) expect(packet.bytes).toBe(8);
    }),
    SEEDED,
  );
  expect(accepted).toBeGreaterThan(100);
  expect(parsePacket(writePacket({ type: 'get', serial: 0, bytes: MAX_DATA_BYTES + 1 }))).toBeUndefined();
});

test.each([
  [0, 12],
  [1, -1],
  [1, 0.5],
  [2, 8],
  [3, 2 ** 32],
  [4, Number.NaN],
])("a descriptor whose field %i is %d is its sender's fault", (index, value) => {
  const numbers = new Float64Array(DESCRIPTOR_LENGTH);
  expect(parseDescriptor(numbers, 3).bytes).toBe(0);
  numbers[index] = value;
  expect(() => parseDescriptor(numbers, 3)).toThrow(expect.objectContaining({ code: 'ERR_PROTOCOL', rank: 3 }));
});
