// `runRanks` of rdma-prereg/testing.
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runRanks } from '../../dist/testing/index.js';
import { runScript } from '../support/process.js';

test('ranks share closures and mocks, also mocked timers, and leave no descriptor behind', async () => {
  await runRanks(1, () => {});
  const before = readdirSync('/proc/self/fd').length;
  const load = vi.fn((rank) => 10 * rank);
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const sum = (world) => world.allreduceValue(load(world.rank));
  expect(await Promise.all([runRanks(3, sum), runRanks(16, sum)])).toEqual([Array(3).fill(30), Array(16).fill(1200)]);
  expect(load).toHaveBeenCalledTimes(19);
  expect(readdirSync('/proc/self/fd').length).toBeLessThanOrEqual(before);
});

test.for([
  ['by itself', (program) => program],
  ['through a finally that closes', (program) => (world) => program(world).finally(() => world.close())],
])("a rank's throw rejects it with that very error, %s", async ([, wrap]) => {
  const error = new Error('mine');
  const program = async (world) => (world.rank === 1 ? Promise.reject(error) : world.barrier());
  await expect(runRanks(3, wrap(program))).rejects.toBe(error);
});

test.concurrent('a deadlock rejects it with what is pending, even if the ranks catch their errors', async () => {
  const program = (world) =>
    (world.rank === 0 ? world.barrier() : world.recvValue({ from: 0, tag: 7 })).catch(() => {});
  const message = /Rank 0 waits in barrier .*\nRank 1 waits in recvValue \(a receive from rank 0 with tag 7\)/;
  await expect(runRanks(2, program)).rejects.toMatchObject({
    code: 'ERR_DEADLOCK',
    message: expect.stringMatching(message),
  });
});

test('ranks that all have calls pending are in no deadlock while a timer or a timeout runs', async () => {
  const program = async (world) => {
    const receive = world.recvValue();
    if (world.rank === 0) await sleep(1600);
    else await expect(world.recvValue({ tag: 9, timeoutMs: 3200 })).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
    await world.sendValue(world.rank, { to: 1 - world.rank });
    return (await receive).value;
  };
  expect(await runRanks(2, program)).toEqual([1, 0]);
});

test("a blocking call works if the other ranks' calls have begun, and is otherwise an error", async () => {
  const sumOf = (world, call) => {
    const sum = new Int32Array(100_000).fill(1);
    return Promise.resolve(world[call](sum)).then(() => sum.at(-1));
  };
  expect(await runRanks(3, (world) => sumOf(world, world.rank === 2 ? 'allreduceSync' : 'allreduce'))).toEqual([
    3, 3, 3,
  ]);
  await expect(runRanks(2, (world) => sumOf(world, 'allreduceSync'))).rejects.toMatchObject({
    code: 'ERR_DEADLOCK',
    message: expect.stringMatching(/A blocking call of rank 0/),
  });
});

test('abort ends the ranks and not the process, and bad arguments are refused', async () => {
  await expect(runRanks(2, (world) => (world.rank ? world.abort(3) : world.barrier()))).rejects.toMatchObject({
    code: 'ERR_ABORTED',
    rank: 1,
  });
  for (const args of [[0, () => {}], [65, () => {}], [2]])
    await expect(runRanks(...args)).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
});

test('it works under node:test, which then ends by itself', async () => {
  const { status, stdout, stderr } = await runScript(`
    import assert from 'node:assert/strict';
    import { test } from 'node:test';
    import { runRanks } from 'rdma-prereg/testing';
    test('results', async () => assert.deepEqual(await runRanks(12, (world) => world.allreduceValue(1)), Array(12).fill(12)));
    test('a throw', () => assert.rejects(runRanks(2, (world) => (world.rank ? null.field : world.barrier())), TypeError));
    test('a deadlock', { timeout: 40_000 }, () => assert.rejects(runRanks(2, (world) => world.recvValue()), { code: 'ERR_DEADLOCK' }));`);
  expect({ status, stderr }, stdout).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/pass 3/);
});
